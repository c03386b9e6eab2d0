#include "util/ini_value.h"

#include <ctype.h>

#include "base/text.h"
#include "util/path.h"

#define NO_BREAK_SPACE "\xc2\xa0"
#define COMMAND_WORDS_MAX 256

/* Word processors turn straight quotes into the last two pairs. */
static const struct quote {
    const char *open, *close;
} quotes[] = { { "\"", "\"" }, { "'", "'" }, { "\xe2\x80\x9c", "\xe2\x80\x9d" }, { "\xe2\x80\x98", "\xe2\x80\x99" } };

static const struct quote *quote_at(const char *text)
{
    for (size_t i = 0; i < MUCKLE_COUNT(quotes); i++)
        if (strncmp(text, quotes[i].open, strlen(quotes[i].open)) == 0)
            return &quotes[i];
    return NULL;
}

/* What follows the quoted text that starts here; NULL if none starts here, or it never ends. */
static char *behind_quoted(char *text)
{
    const struct quote *quote = quote_at(text);
    char *close = quote != NULL ? strstr(text + strlen(quote->open), quote->close) : NULL;

    return close != NULL ? close + strlen(quote->close) : NULL;
}

/* The first of `marks` outside quotes, or the end. A quote opens only where a word starts, so O'Brien is plain. */
static char *find_unquoted(char *text, const char *marks, bool behind_space)
{
    char before = ' ';

    while (*text != '\0') {
        bool spaced = isspace((unsigned char)before);
        if (strchr(marks, *text) != NULL && (spaced || !behind_space))
            break;
        if ((spaced || before == ',') && quote_at(text) != NULL) {
            char *behind = behind_quoted(text);
            text = behind != NULL ? behind : text + strlen(text);
            before = ' ';
        } else {
            before = *text++;
        }
    }
    return text;
}

char *muckle_ini_trim(char *text)
{
    while (isspace((unsigned char)*text) || strncmp(text, NO_BREAK_SPACE, 2) == 0)
        text += isspace((unsigned char)*text) ? 1 : 2;
    size_t len = strlen(text);
    while ((len > 0 && isspace((unsigned char)text[len - 1])) ||
           (len > 1 && memcmp(text + len - 2, NO_BREAK_SPACE, 2) == 0))
        len -= isspace((unsigned char)text[len - 1]) ? 1 : 2;
    text[len] = '\0';
    return text;
}

char *muckle_ini_drop_comment(char *text)
{
    *find_unquoted(text, ";#", true) = '\0';
    return muckle_ini_trim(text);
}

static bool is_quoted(char *text)
{
    const char *behind = behind_quoted(text);

    return behind != NULL && *behind == '\0';
}

char *muckle_ini_unquote(char *text)
{
    const struct quote *quote = quote_at(text);

    if (quote == NULL || !is_quoted(text))
        return text;
    text[strlen(text) - strlen(quote->close)] = '\0';
    return text + strlen(quote->open);
}

static muckle_result take_item(char **item, muckle_error *err)
{
    if (quote_at(*item) != NULL && !is_quoted(*item))
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "the quotes do not enclose the whole value; close them at its end");
    *item = muckle_ini_unquote(*item);
    return MUCKLE_OK;
}

/* Cuts the next item off the front of `rest`. */
static muckle_result next_item(char **item, char **rest, const char *separators, muckle_error *err)
{
    char *start = *rest, *end = find_unquoted(start, separators, false);

    *rest = *end != '\0' ? end + 1 + strspn(end + 1, " \t") : end;
    *end = '\0';
    *item = muckle_ini_trim(start);
    return take_item(item, err);
}

/* A PSK in either of its forms, which the message about a missing file would show. */
static bool is_pasted_key(const char *text)
{
    size_t len = strlen(text);

    return (strncmp(text, "muckle-psk-v", 12) == 0 && strchr(text, ':') != NULL) || (len >= 44 && text[len - 1] == '=');
}

static muckle_result store_text(struct muckle_ini *ini, const char **to, const char *text, bool is_path,
                                muckle_error *err)
{
    char path[PATH_MAX];

    if (is_path && (strncmp(text, "~/", 2) == 0 || text[0] == '$'))
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "'~' and '$' are not expanded here; write the path out");
    if (is_path && is_pasted_key(text))
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "this looks like a key; put it in a file, and name that file here");
    if (is_path)
        MUCKLE_TRY(muckle_path_beside(path, ini->files[ini->file_count - 1].path, text, err));
    *to = muckle_arena_text(&ini->arena, muckle_text(is_path ? path : text));
    return muckle_explain(err, *to != NULL ? MUCKLE_OK : MUCKLE_ERR_MEMORY);
}

/* A NULL text ends a command's words, and is not counted. */
static muckle_result add_text(struct muckle_ini *ini, struct muckle_texts *list, const char *text, bool is_path,
                              muckle_error *err)
{
    list->items = muckle_arena_extend(&ini->arena, list->items, list->count, sizeof *list->items);
    if (list->items == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    return text != NULL ? store_text(ini, &list->items[list->count++], text, is_path, err) : MUCKLE_OK;
}

static muckle_result add_address(struct muckle_ini *ini, struct muckle_addresses *list, const char *text,
                                 const char *default_host, muckle_error *err)
{
    list->items = muckle_arena_extend(&ini->arena, list->items, list->count, sizeof *list->items);
    if (list->items == NULL)
        return muckle_explain(err, MUCKLE_ERR_MEMORY);
    return muckle_parse_address(&list->items[list->count++], text, default_host, err);
}

static muckle_result store_list(struct muckle_ini *ini, const struct muckle_ini_setting *setting, void *member,
                                bool *says_none, char *text, muckle_error *err)
{
    bool addresses = setting->type == MUCKLE_INI_ADDRESSES, paths = setting->type == MUCKLE_INI_PATHS;
    const size_t *count =
        addresses ? &((struct muckle_addresses *)member)->count : &((struct muckle_texts *)member)->count;
    bool empty = true;

    /* Quotes around a path protect its commas. Around anything else they enclose the whole list. */
    for (char *rest = paths ? text : muckle_ini_unquote(text), *item; *rest != '\0';) {
        MUCKLE_TRY(next_item(&item, &rest, ",", err));
        if (*item == '\0')
            continue;
        empty = false;
        if (says_none != NULL && strcasecmp(item, "none") == 0) {
            *says_none = true;
            continue;
        }
        if (setting->max != 0 && *count >= setting->max)
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "there are more than %zu items", *count);
        MUCKLE_TRY(addresses ? add_address(ini, member, item, setting->default_host, err)
                             : add_text(ini, member, item, paths, err));
    }
    return empty ? muckle_fail(err, MUCKLE_ERR_CONFIG, "the list is empty") : MUCKLE_OK;
}

/* Taken as arguments, these would mislead: `tee > file` writes the key to a file named ">". */
static bool is_shell_syntax(const char *word)
{
    return quote_at(word) == NULL && (strncmp(word, "~/", 2) == 0 || strcspn(word, "<>|&;$`") < strcspn(word, " \t"));
}

/* As in a shell, a program with no slash in its name is looked for along PATH. */
static muckle_result store_command(struct muckle_ini *ini, struct muckle_texts *words, char *text, muckle_error *err)
{
    char path[PATH_MAX];

    if (is_quoted(text)) {
        text = muckle_ini_unquote(text);
        if (strchr(text, '/') != NULL &&
            muckle_path_beside(path, ini->files[ini->file_count - 1].path, text, NULL) == MUCKLE_OK &&
            muckle_path_exists(path)) {
            MUCKLE_TRY(add_text(ini, words, path, false, err));
            return add_text(ini, words, NULL, false, err);
        }
    }
    for (char *rest = muckle_ini_trim(text), *word; *rest != '\0';) {
        if (is_shell_syntax(rest))
            return muckle_fail(err, MUCKLE_ERR_CONFIG,
                               "no shell runs this command, so it cannot redirect, pipe, chain or expand; write sh -c "
                               "'...', or quote a word that is meant literally");
        MUCKLE_TRY(next_item(&word, &rest, " \t", err));
        if (words->count == COMMAND_WORDS_MAX)
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "there are more than %d words", COMMAND_WORDS_MAX);
        MUCKLE_TRY(add_text(ini, words, word, words->count == 0 && strchr(word, '/') != NULL, err));
    }
    if (words->count == 0 || words->items[0][0] == '\0')
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "the command is empty");
    return add_text(ini, words, NULL, false, err);
}

static muckle_result store_names(struct muckle_ini *ini, const struct muckle_ini_setting *setting, const char **to,
                                 char *text, muckle_error *err)
{
    struct muckle_texts names = { 0 };
    char list[1024] = "";

    if (strlen(text) >= sizeof list / 2)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "the list is longer than %zu bytes", sizeof list / 2 - 1);
    MUCKLE_TRY(store_list(ini, setting, &names, NULL, text, err));
    for (size_t i = 0; i < names.count; i++)
        muckle_list_add(list, sizeof list, names.items[i]);
    return store_text(ini, to, list, false, err);
}

static muckle_result store_quantity(const struct muckle_ini_setting *setting, uint64_t *member, const char *text,
                                    muckle_error *err)
{
    if (setting->takes_unlimited && strcasecmp(text, "unlimited") == 0) {
        *member = MUCKLE_INI_UNLIMITED;
        return MUCKLE_OK;
    }
    muckle_result result =
        muckle_parse_quantity(member, (enum muckle_quantity)setting->type, text, setting->min, setting->max, err);
    if (result != MUCKLE_OK && setting->takes_unlimited)
        muckle_error_prefix(err, "it takes a number, or 'unlimited'");
    return result;
}

static muckle_result store_one(struct muckle_ini *ini, const struct muckle_ini_setting *setting, void *member,
                               char *text, muckle_error *err)
{
    MUCKLE_TRY(take_item(&text, err));
    if (*text == '\0')
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "the value is empty; give one, or remove the line");
    switch (setting->type) {
    case MUCKLE_INI_BOOL:
        return muckle_parse_bool(member, text, err);
    case MUCKLE_INI_CHOICE:
        return muckle_parse_choice(member, setting->choices, text, err);
    case MUCKLE_INI_ADDRESS:
        return muckle_parse_address(member, text, setting->default_host, err);
    case MUCKLE_INI_TEXT:
    case MUCKLE_INI_PATH:
        if (setting->max != 0 && strlen(text) > setting->max)
            return muckle_fail(err, MUCKLE_ERR_CONFIG, "the value is longer than %zu bytes", (size_t)setting->max);
        return store_text(ini, member, text, setting->type == MUCKLE_INI_PATH, err);
    default:
        return store_quantity(setting, member, text, err);
    }
}

muckle_result muckle_ini_store(struct muckle_ini *ini, const struct muckle_ini_setting *setting, void *record,
                               char *text, muckle_error *err)
{
    void *member = (char *)record + setting->offset;

    if (setting->type == MUCKLE_INI_COMMAND)
        return store_command(ini, member, text, err);
    if (setting->type == MUCKLE_INI_NAMES)
        return store_names(ini, setting, member, text, err);
    if (setting->type >= MUCKLE_INI_TEXTS)
        return store_list(ini, setting, member,
                          setting->takes_none ? &((struct muckle_ini_head *)record)->says_none : NULL, text, err);
    return store_one(ini, setting, member, text, err);
}

static size_t size_of(enum muckle_ini_type type)
{
    switch (type) {
    case MUCKLE_INI_BOOL:
        return sizeof(bool);
    case MUCKLE_INI_CHOICE:
        return sizeof(int);
    case MUCKLE_INI_TEXT:
    case MUCKLE_INI_NAMES:
    case MUCKLE_INI_PATH:
        return sizeof(const char *);
    case MUCKLE_INI_ADDRESS:
        return sizeof(struct muckle_address);
    default:
        return type >= MUCKLE_INI_COMMAND ? sizeof(struct muckle_texts) : sizeof(uint64_t);
    }
}

void muckle_ini_unset(const struct muckle_ini_setting *setting, struct muckle_ini_head *record)
{
    const char *defaults = record->section->defaults;

    memcpy((char *)record + setting->offset, defaults + setting->offset, size_of(setting->type));
    record->says_none &= !setting->takes_none;
}
