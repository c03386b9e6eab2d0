/* Paths and folders. */
#ifndef MUCKLE_UTIL_PATH_H
#define MUCKLE_UTIL_PATH_H

#include <limits.h>

#include "base/error.h"

/* printf into a path; one that does not fit is an error. */
MUCKLE_MUST_USE muckle_result muckle_path(char out[PATH_MAX], muckle_error *err, const char *format, ...)
    MUCKLE_PRINTF(3);
/* Where `path` leads when it is written in `file`: a relative one starts at that file's folder. */
MUCKLE_MUST_USE muckle_result muckle_path_beside(char out[PATH_MAX], const char *file, const char *path,
                                                 muckle_error *err);
/* Like mkdir -p. The last folder, if it is new, gets mode 0700. */
MUCKLE_MUST_USE muckle_result muckle_make_folder(const char *path, muckle_error *err);
/* The same for the folder that `file` goes in. */
MUCKLE_MUST_USE muckle_result muckle_make_folder_for(const char *file, muckle_error *err);
/* Like rm -r; follows no link. */
void muckle_remove_tree(const char *path);
/* True for a dangling link too. */
bool muckle_path_exists(const char *path);

/* Whether this user could write in the folder, or write the file, once missing folders are made; or run the program. */
MUCKLE_MUST_USE muckle_result muckle_check_folder(const char *path, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_check_output_file(const char *path, muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_check_program(const char *program, muckle_error *err);

/* For commands that we suggest: the text, in quotes if a shell needs them. Use it within one expression. */
struct muckle_shell_word {
    char text[PATH_MAX];
};
struct muckle_shell_word muckle_shell_word(const char *text);

#endif
