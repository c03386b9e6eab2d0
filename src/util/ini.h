/*
 * INI files, read into structs by tables. Each section becomes a record: a struct that starts with a muckle_ini_head.
 * docs/configuration.md describes the syntax.
 */
#ifndef MUCKLE_UTIL_INI_H
#define MUCKLE_UTIL_INI_H

#include "util/address.h"
#include "util/arena.h"
#include "util/value.h"

#define MUCKLE_INI_FILE_MAX ((size_t)16 << 20) /* bytes, also of all files together */
#define MUCKLE_INI_LINE_MAX ((size_t)1 << 20)
#define MUCKLE_INI_SECTION_KINDS 8
#define MUCKLE_INI_UNLIMITED UINT64_MAX
#define MUCKLE_INI_EVERY "*" /* [peer *] */

struct muckle_texts {
    const char **items;
    size_t count;
};

struct muckle_addresses {
    struct muckle_address *items;
    size_t count;
};

enum muckle_ini_type {
    MUCKLE_INI_NUMBER = MUCKLE_NUMBER, /* these five fill a uint64_t, between min and max */
    MUCKLE_INI_DURATION = MUCKLE_DURATION,
    MUCKLE_INI_SIZE = MUCKLE_SIZE,
    MUCKLE_INI_RATE = MUCKLE_RATE,
    MUCKLE_INI_MARK = MUCKLE_MARK,
    MUCKLE_INI_BOOL,      /* bool */
    MUCKLE_INI_CHOICE,    /* int or enum: the index among `choices` */
    MUCKLE_INI_TEXT,      /* const char *, of at most `max` bytes if that is set */
    MUCKLE_INI_NAMES,     /* const char *: a list on one line, rewritten with ", " between its items */
    MUCKLE_INI_PATH,      /* const char *, taken from the file's folder if relative */
    MUCKLE_INI_ADDRESS,   /* struct muckle_address; a bare port means `default_host`, if that is set */
    MUCKLE_INI_COMMAND,   /* struct muckle_texts: words, with a NULL behind them as for execvp */
    MUCKLE_INI_TEXTS,     /* struct muckle_texts; these three take commas and repeated lines, up to `max` items */
    MUCKLE_INI_PATHS,     /* struct muckle_texts */
    MUCKLE_INI_ADDRESSES, /* struct muckle_addresses */
};

struct muckle_ini_setting {
    const char *name;
    size_t offset;
    enum muckle_ini_type type;
    bool required;
    bool own;        /* it cannot be set for every record at once */
    bool takes_none; /* the word 'none' in its list is no item, and sets `says_none`; for one setting of a section */
    bool takes_unlimited;       /* for a number: that word gives MUCKLE_INI_UNLIMITED */
    uint64_t min, max;          /* a max of 0 sets no limit */
    const char *const *choices; /* ends with NULL */
    const char *default_host;
};
/* Starts a row for a setting that is named like its member: { MUCKLE_INI(struct link, rate, RATE), .min = 1 } */
#define MUCKLE_INI(record, member, kind) .name = #member, .offset = offsetof(record, member), .type = MUCKLE_INI_##kind

enum muckle_ini_naming {
    MUCKLE_INI_UNNAMED,     /* [node] */
    MUCKLE_INI_NAMED,       /* [peer bob] */
    MUCKLE_INI_MAYBE_NAMED, /* [kme] or [kme east] */
};

struct muckle_ini_section {
    const char *name;
    enum muckle_ini_naming naming;
    unsigned min_count;
    size_t max_count;
    const struct muckle_ini_setting *settings;
    size_t setting_count;
    size_t record_size;
    const void *defaults; /* a record to start from, or NULL for zeros */
    bool shares;          /* a section named MUCKLE_INI_EVERY may set defaults for those behind it */
};
#define MUCKLE_INI_RECORD(record, table) \
    .settings = (table), .setting_count = MUCKLE_COUNT(table), .record_size = sizeof(record)

/* Lines are counted through all files. A setting that was inherited has a line before its heading. */
struct muckle_ini_head {
    const char *name; /* what follows the first word of the heading, as written; "" if nothing does */
    unsigned line;
    const struct muckle_ini_section *section;
    unsigned *setting_lines;
    bool says_none;
};

struct muckle_ini_file {
    const char *path;
    struct muckle_bytes content;
    unsigned lines_before;
};

/* Starts as { 0 }, and owns all that its records point to. */
struct muckle_ini {
    bool lenient;     /* set it beforehand to pass over the lines and sections that would be refused */
    const char *path; /* of the first file */
    struct muckle_arena arena;
    const struct muckle_ini_section *sections;
    struct muckle_ini_file *files;
    size_t section_count, file_count, size;
    unsigned lines;
    struct muckle_ini_records {
        void *items; /* an array, in the file's order */
        size_t count;
        struct muckle_ini_head **by_name;
        struct muckle_ini_head *every;   /* the defaults that the file gives, or NULL */
    } records[MUCKLE_INI_SECTION_KINDS]; /* in the order of the table of sections */
};

/* Free `ini` after a failure too. */
MUCKLE_MUST_USE muckle_result muckle_ini_read(struct muckle_ini *ini, const char *path,
                                              const struct muckle_ini_section *sections, size_t count,
                                              muckle_error *err);
/* The same for the content of the file at `path`. */
MUCKLE_MUST_USE muckle_result muckle_ini_parse(struct muckle_ini *ini, const char *path, struct muckle_bytes content,
                                               const struct muckle_ini_section *sections, size_t count,
                                               muckle_error *err);
/* The same in steps, for several files. Set `sections` and `section_count` first. */
MUCKLE_MUST_USE muckle_result muckle_ini_add(struct muckle_ini *ini, const char *path, struct muckle_bytes content,
                                             muckle_error *err);
MUCKLE_MUST_USE muckle_result muckle_ini_finish(struct muckle_ini *ini, muckle_error *err);
void muckle_ini_free(struct muckle_ini *ini);

/* The record with this name, in any letter case, or NULL. Takes logarithmic time. */
void *muckle_ini_find(const struct muckle_ini *ini, size_t kind, const char *name);
/* The line on which a record's setting was first given; 0 if it was not. */
unsigned muckle_ini_line(const struct muckle_ini_head *head, const char *setting);

bool muckle_ini_inherits(const struct muckle_ini_head *head, const char *setting);

/* ini_place.c */
const struct muckle_ini_head *muckle_ini_record(const struct muckle_ini *ini, size_t kind, size_t index);
typedef void muckle_ini_path_fn(void *user, const struct muckle_ini_head *head, const char *setting, const char *path);
void muckle_ini_each_path(const struct muckle_ini *ini, muckle_ini_path_fn *visit, void *user);
const struct muckle_ini_file *muckle_ini_file_at(const struct muckle_ini *ini, unsigned line);
const char *muckle_ini_path_of(const struct muckle_ini *ini, const struct muckle_ini_head *head);
/* "line 4", and its file if that is not the one of the line `seen_from`. Use it within one expression. */
struct muckle_ini_place {
    char text[400];
};
struct muckle_ini_place muckle_ini_place(const struct muckle_ini *ini, unsigned line, unsigned seen_from);
void muckle_ini_locate_line(const struct muckle_ini *ini, unsigned line, muckle_error *err);
/* Puts "FILE:LINE: " before err's text: the setting's line, or the heading's if `setting` is NULL or was not given. */
void muckle_ini_locate(const struct muckle_ini *ini, const struct muckle_ini_head *head, const char *setting,
                       muckle_error *err);
/* Passes a result on, and locates it if it is a failure. */
static inline muckle_result muckle_ini_at(const struct muckle_ini *ini, const struct muckle_ini_head *head,
                                          const char *setting, muckle_result result, muckle_error *err)
{
    if (result != MUCKLE_OK)
        muckle_ini_locate(ini, head, setting, err);
    return result;
}
#define muckle_ini_fail(ini, head, setting, err, ...)                                                             \
    (muckle_error_set((err), MUCKLE_ERR_CONFIG, __VA_ARGS__), muckle_ini_locate((ini), (head), (setting), (err)), \
     MUCKLE_ERR_CONFIG)

#endif
