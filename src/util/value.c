#include "util/value.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "base/text.h"

struct unit {
    uint64_t factor;
    const char *shown;     /* NULL for a unit that we read but never write */
    const char *spellings; /* between bars; "||" stands for a bare number */
};

static const struct unit no_units[] = { { 1, "", "||" }, { 0 } };
static const struct unit time_units[] = {
    { 7 * MUCKLE_DAY, NULL, "|w|week|weeks|" },
    { MUCKLE_DAY, "d", "|d|day|days|" },
    { MUCKLE_HOUR, "h", "|h|hr|hrs|hour|hours|" },
    { MUCKLE_MINUTE, "m", "|m|min|mins|minute|minutes|" },
    { MUCKLE_SECOND, "s", "||s|sec|secs|second|seconds|" },
    { 1, "ms", "|ms|" },
    { 0 },
};
static const struct unit size_units[] = {
    { UINT64_C(1) << 40, " TiB", "|t|tib|" },
    { 1 << 30, " GiB", "|g|gib|" },
    { 1 << 20, " MiB", "|m|mib|" },
    { 1 << 10, " KiB", "|k|kib|" },
    { 1000000000000, NULL, "|tb|" },
    { 1000000000, NULL, "|gb|" },
    { 1000000, NULL, "|mb|" },
    { 1000, NULL, "|kb|" },
    { 1, " B", "||b|byte|bytes|" },
    { 0 },
};
static const struct unit rate_units[] = {
    { 1000000000, " Gbit/s", "|g|gbit|gbit/s|gbps|" },
    { 1000000, " Mbit/s", "|m|mbit|mbit/s|mbps|" },
    { 1000, " kbit/s", "|k|kbit|kbit/s|kbps|" },
    { 1, " bit/s", "||bit|bit/s|bits/s|bps|" },
    { 0 },
};

static const struct {
    const struct unit *units;
    const char *example;
} kinds[] = {
    [MUCKLE_NUMBER] = { no_units, "a whole number; write digits alone, such as 1000" },
    [MUCKLE_DURATION] = { time_units, "a duration; write it like 90, 90s, 2m or 1h30m" },
    [MUCKLE_SIZE] = { size_units, "a size; write it like 4096, 64KiB or 1GiB" },
    [MUCKLE_RATE] = { rate_units, "a rate; write it like 2000 or 2kbit/s" },
    [MUCKLE_MARK] = { no_units, "a mark; write it like 51820 or 0xca6c" },
};

static const struct unit *read_unit(const char **text, const struct unit *units)
{
    char spelling[16];
    size_t len = 0;

    *text += strspn(*text, " \t");
    while (isalpha((unsigned char)(*text)[len]) || (*text)[len] == '/')
        len++;
    if (len + sizeof "||" > sizeof spelling)
        return NULL;
    snprintf(spelling, sizeof spelling, "|%.*s|", (int)len, *text);
    *text += len + strspn(*text + len, " \t");
    for (; units->factor != 0; units++)
        if (strcasestr(units->spellings, spelling) != NULL)
            return units;
    return NULL;
}

/* Reads a number and its unit. Refuses a fraction that the base unit cannot hold, and so "1.000" for a thousand. */
static bool read_term(uint64_t *value, const char **text, const struct unit *units)
{
    uint64_t digits = 0, scale = 1;
    bool fraction = false;

    if (!isdigit((unsigned char)**text))
        return false;
    for (; isdigit((unsigned char)**text) || (**text == '.' && !fraction); ++*text) {
        if (**text == '.')
            fraction = true;
        else if (__builtin_mul_overflow(digits, 10, &digits) || __builtin_add_overflow(digits, **text - '0', &digits) ||
                 __builtin_mul_overflow(scale, fraction ? 10 : 1, &scale))
            return false;
    }
    const struct unit *unit = read_unit(text, units);
    if (unit == NULL || (fraction && unit->factor == 1) || __builtin_mul_overflow(digits, unit->factor, &digits))
        return false;
    *value = digits / scale;
    return digits % scale == 0;
}

/* Durations alone have several terms. Each then needs a unit: "1h30" could mean minutes or seconds. */
static bool read_sum(uint64_t *sum, enum muckle_quantity kind, const char *text)
{
    size_t terms = 0, with_unit = 0;

    for (*sum = 0; terms == 0 || (kind == MUCKLE_DURATION && *text != '\0'); terms++) {
        uint64_t term;
        const char *behind_number = text + strspn(text, "0123456789.");
        with_unit += isalpha((unsigned char)behind_number[strspn(behind_number, " \t")]) != 0;
        if (!read_term(&term, &text, kinds[kind].units) || __builtin_add_overflow(*sum, term, sum))
            return false;
    }
    return *text == '\0' && (terms == 1 || with_unit == terms);
}

static bool read_mark(uint64_t *mark, const char *text)
{
    if (strncasecmp(text, "0x", 2) != 0)
        return read_sum(mark, MUCKLE_MARK, strcasecmp(text, "off") == 0 ? "0" : text);
    size_t digits = strspn(text + 2, "0123456789abcdefABCDEF");
    *mark = strtoull(text, NULL, 16);
    return digits > 0 && text[2 + digits] == '\0';
}

muckle_result muckle_parse_quantity(uint64_t *value, enum muckle_quantity kind, const char *text, uint64_t min,
                                    uint64_t max, muckle_error *err)
{
    uint64_t sum;

    if (!(kind == MUCKLE_MARK ? read_mark(&sum, text) : read_sum(&sum, kind, text)))
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "'%.80s' is not %s", text, kinds[kind].example);
    if (sum < min)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "'%.80s' is too small; the least is %s", text,
                           muckle_quantity_text(kind, min).text);
    if (max != 0 && sum > max)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "'%.80s' is too large; the most is %s", text,
                           muckle_quantity_text(kind, max).text);
    *value = sum;
    return MUCKLE_OK;
}

struct muckle_quantity_text muckle_quantity_text(enum muckle_quantity kind, uint64_t value)
{
    struct muckle_quantity_text out = { "0" };
    const struct unit *unit = kinds[kind].units;

    while (unit->shown == NULL || value % unit->factor != 0)
        unit++;
    if (value > 0)
        snprintf(out.text, sizeof out.text, "%" PRIu64 "%s", value / unit->factor, unit->shown);
    return out;
}

muckle_result muckle_parse_bool(bool *value, const char *text, muckle_error *err)
{
    static const char *const words[] = { "no", "yes", "false", "true", "off", "on", "0", "1", NULL };
    int index;

    if (muckle_parse_choice(&index, words, text, NULL) != MUCKLE_OK)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "'%.80s' is neither yes nor no", text);
    *value = index % 2 == 1;
    return MUCKLE_OK;
}

muckle_result muckle_parse_choice(int *index, const char *const *choices, const char *text, muckle_error *err)
{
    char list[400] = "";

    for (int i = 0; choices[i] != NULL; i++) {
        if (strcasecmp(text, choices[i]) == 0) {
            *index = i;
            return MUCKLE_OK;
        }
        muckle_list_add(list, sizeof list, choices[i]);
    }
    return muckle_fail(err, MUCKLE_ERR_CONFIG, "'%.80s' is not one of: %s", text, list);
}
