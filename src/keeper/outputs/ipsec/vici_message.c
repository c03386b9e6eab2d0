#include "keeper/outputs/ipsec/vici_message.h"

enum {
    SECTION_END = 2,
    LIST_END = 6
};

static unsigned read_token(struct muckle_reader *r, struct muckle_vici_element *element)
{
    unsigned token = (unsigned)muckle_read_int(r, 1);

    *element = (struct muckle_vici_element){ .kind = (enum muckle_vici_kind)token };
    if (token == MUCKLE_VICI_SECTION || token == MUCKLE_VICI_VALUE || token == MUCKLE_VICI_LIST)
        element->name = muckle_read_sized(r, 1);
    if (token == MUCKLE_VICI_VALUE || token == MUCKLE_VICI_ITEM)
        element->content = muckle_read_sized(r, 2);
    return token;
}

static bool is_well_formed(struct muckle_bytes message)
{
    struct muckle_reader r = muckle_reader_of(message);
    struct muckle_vici_element element;
    size_t depth = 0;
    bool in_list = false;

    while (r.left > 0) {
        unsigned token = read_token(&r, &element);
        if (r.failed || token < MUCKLE_VICI_SECTION || token > LIST_END || (token == SECTION_END && depth == 0) ||
            in_list != (token == MUCKLE_VICI_ITEM || token == LIST_END))
            return false;
        depth += token == MUCKLE_VICI_SECTION;
        depth -= token == SECTION_END;
        in_list = token == MUCKLE_VICI_LIST || token == MUCKLE_VICI_ITEM;
    }
    return depth == 0 && !in_list;
}

bool muckle_vici_parse(struct muckle_vici_packet *packet, struct muckle_bytes bytes)
{
    struct muckle_reader r = muckle_reader_of(bytes);
    unsigned type = (unsigned)muckle_read_int(&r, 1);

    *packet = (struct muckle_vici_packet){ .type = (enum muckle_vici_type)type };
    if (type == MUCKLE_VICI_EVENT)
        packet->name = muckle_read_sized(&r, 1);
    else if (type != MUCKLE_VICI_RESPONSE && type != MUCKLE_VICI_UNKNOWN_REQUEST && type != MUCKLE_VICI_CONFIRM &&
             type != MUCKLE_VICI_UNKNOWN_EVENT)
        return false;
    packet->message = muckle_read(&r, r.left);
    return !r.failed && is_well_formed(packet->message);
}

bool muckle_vici_take(struct muckle_bytes *rest, struct muckle_vici_element *element)
{
    struct muckle_reader r = muckle_reader_of(*rest);
    struct muckle_vici_element inner;
    unsigned token = read_token(&r, element);
    const uint8_t *start = r.next;

    for (size_t depth = token == MUCKLE_VICI_SECTION || token == MUCKLE_VICI_LIST; depth > 0 && !r.failed;) {
        element->content = muckle_bytes_at(start, (size_t)(r.next - start));
        token = read_token(&r, &inner);
        depth += token == MUCKLE_VICI_SECTION || token == MUCKLE_VICI_LIST;
        depth -= token == SECTION_END || token == LIST_END;
    }
    *rest = muckle_bytes_at(r.next, r.left);
    return !r.failed;
}

bool muckle_vici_is(struct muckle_bytes bytes, const char *text)
{
    return bytes.len == strlen(text) && (bytes.len == 0 || memcmp(bytes.data, text, bytes.len) == 0);
}

struct muckle_bytes muckle_vici_get(struct muckle_bytes elements, enum muckle_vici_kind kind, const char *name)
{
    struct muckle_vici_element element;

    while (muckle_vici_take(&elements, &element))
        if (element.kind == kind && muckle_vici_is(element.name, name))
            return element.content;
    return MUCKLE_NO_BYTES;
}

bool muckle_vici_says(struct muckle_bytes elements, const char *name, const char *value)
{
    return muckle_vici_is(muckle_vici_get(elements, MUCKLE_VICI_VALUE, name), value);
}

bool muckle_vici_lists(struct muckle_bytes elements, const char *name, const char *item)
{
    struct muckle_bytes items = muckle_vici_get(elements, MUCKLE_VICI_LIST, name);
    struct muckle_vici_element element;

    while (muckle_vici_take(&items, &element))
        if (muckle_vici_is(element.content, item))
            return true;
    return false;
}

void muckle_vici_put(struct muckle_buffer *message, const char *name, struct muckle_bytes value)
{
    muckle_put_int(message, MUCKLE_VICI_VALUE, 1);
    muckle_put_sized(message, muckle_text(name), 1);
    muckle_put_sized(message, value, 2);
}

void muckle_vici_put_text(struct muckle_buffer *message, const char *name, const char *value)
{
    muckle_vici_put(message, name, muckle_text(value));
}

void muckle_vici_put_list(struct muckle_buffer *message, const char *name, const char *item)
{
    muckle_put_int(message, MUCKLE_VICI_LIST, 1);
    muckle_put_sized(message, muckle_text(name), 1);
    muckle_put_int(message, MUCKLE_VICI_ITEM, 1);
    muckle_put_sized(message, muckle_text(item), 2);
    muckle_put_int(message, LIST_END, 1);
}
