/* A request's arguments, from its query and its body alike. */
#include "keyapi/routes.h"

#include <ctype.h>
#include <stdlib.h>

#define DIGITS_MAX 9

/* The standard's name, then those of Juniper's MACsec script and of Daisyway. */
static const char *const size_names[] = { "size", "key_size", "key_length" };

bool muckle_url_decode(char *text)
{
    for (const char *from = text; (*text = *from) != '\0'; from++, text++) {
        if (*from != '%' || !isxdigit((unsigned char)from[1]) || !isxdigit((unsigned char)from[2]))
            continue;
        *text = (char)strtol((const char[]){ from[1], from[2], '\0' }, NULL, 16);
        if (*text == '\0')
            return false;
        from += 2;
    }
    return true;
}

bool muckle_read_query(struct muckle_key_request *request, struct muckle_route_input *in)
{
    char *rest = NULL;

    /* Clients write a space in a query as HTML forms do. In a path, a plus is a plus. */
    for (char *plus = in->query; (plus = strchr(plus, '+')) != NULL;)
        *plus = ' ';
    for (char *name = strtok_r(in->query, "&", &rest); name != NULL; name = strtok_r(NULL, "&", &rest)) {
        char *value = name;
        strsep(&value, "=");
        if (value == NULL || !muckle_url_decode(name) || !muckle_url_decode(value))
            return MUCKLE_BAD_REQUEST(request, "the parameter '%.40s' shall have the form name=value", name);
        if (json_object_get(in->arguments, name) != NULL)
            return MUCKLE_BAD_REQUEST(request, "%.40s is given twice", name);
        if (json_object_set_new(in->arguments, name, json_string(value)) != 0)
            return MUCKLE_BAD_REQUEST(request, "the parameter '%.40s' shall be UTF-8", name);
    }
    return true;
}

const json_t *muckle_argument(const struct muckle_route_input *in, const char *name)
{
    const json_t *value = json_object_get(in->arguments, name);

    return json_is_null(value) ? NULL : value;
}

/* An integer, or a string of digits. Negative for anything else. */
static json_int_t number_in(const json_t *value)
{
    const char *text = json_string_value(value);
    size_t len = json_string_length(value);

    if (json_is_integer(value))
        return json_integer_value(value);
    return len > 0 && len <= DIGITS_MAX && strspn(text, "0123456789") == len ? strtol(text, NULL, 10) : -1;
}

bool muckle_same_argument(const json_t *a, const json_t *b)
{
    return json_equal(a, b) || (number_in(a) >= 0 && number_in(a) == number_in(b));
}

bool muckle_read_number(struct muckle_key_request *request, const struct muckle_route_input *in, const char *name,
                        size_t min, size_t max, size_t *number)
{
    const json_t *value = muckle_argument(in, name);
    json_int_t given = number_in(value);

    if (value == NULL)
        return true;
    if (given < (json_int_t)min || given > (json_int_t)max)
        return MUCKLE_BAD_REQUEST(request, "%s shall be an integer from %zu to %zu", name, min, max);
    *number = (size_t)given;
    return true;
}

static bool read_one_size(struct muckle_key_request *request, const struct muckle_route_input *in, const char *name)
{
    json_int_t given = number_in(muckle_argument(in, name));
    size_t bits = 0;

    if (given > 0 && given < MUCKLE_REQUEST_BITS_MIN)
        return MUCKLE_BAD_REQUEST(request, "%s is in bits, from %d to %d; for a key of %lld bytes, ask for %lld", name,
                                  MUCKLE_REQUEST_BITS_MIN, MUCKLE_REQUEST_BITS_MAX, given, 8 * given);
    if (given > 0 && given % 8 != 0)
        return MUCKLE_BAD_REQUEST(request, "%s shall be a multiple of 8", name);
    if (!muckle_read_number(request, in, name, MUCKLE_REQUEST_BITS_MIN, MUCKLE_REQUEST_BITS_MAX, &bits))
        return false;
    if (bits != 0 && request->len != 0 && request->len != bits / 8)
        return MUCKLE_BAD_REQUEST(request, "two different sizes are given; give 'size' alone");
    request->len = bits != 0 ? bits / 8 : request->len;
    return true;
}

static bool is_size(const char *name)
{
    for (size_t i = 0; i < MUCKLE_COUNT(size_names); i++)
        if (strcmp(name, size_names[i]) == 0)
            return true;
    return false;
}

/* To pass over such an argument could give a shorter key than the caller meant. */
static bool is_unknown_size(const char *name, const json_t *value)
{
    static const char *const hints[] = { "size", "len", "bit", "byte" };

    bool counts = json_is_number(value) || (json_is_string(value) && isdigit((unsigned char)*json_string_value(value)));

    for (size_t i = 0; counts && !is_size(name) && i < MUCKLE_COUNT(hints); i++)
        if (strcasestr(name, hints[i]) != NULL)
            return true;
    return false;
}

bool muckle_read_size(struct muckle_key_request *request, const struct muckle_route_input *in)
{
    for (void *at = json_object_iter(in->arguments); at != NULL; at = json_object_iter_next(in->arguments, at))
        if (is_unknown_size(json_object_iter_key(at), json_object_iter_value(at)))
            return MUCKLE_BAD_REQUEST(request, "'%.40s' is unknown; give a key's size in bits, as 'size'",
                                      json_object_iter_key(at));
    for (size_t i = 0; i < MUCKLE_COUNT(size_names); i++)
        if (!read_one_size(request, in, size_names[i]))
            return false;
    return true;
}

bool muckle_check_draw_query(struct muckle_key_request *request, const struct muckle_route_input *in, const char *known)
{
    for (void *at = json_object_iter(in->arguments); at != NULL; at = json_object_iter_next(in->arguments, at)) {
        const char *name = json_object_iter_key(at);
        if (strcmp(name, known) != 0 && !is_size(name))
            return MUCKLE_BAD_REQUEST(request, "the parameter '%.40s' is unknown; there are '%s' and 'size'", name,
                                      known);
    }
    return true;
}
