#include "keeper/outputs/wireguard/quick.h"

#include <ctype.h>
#include <strings.h>

#include "base/base64.h"
#include "util/file.h"
#include "util/path.h"

/* It holds the private key, so the text is wiped and never quoted. */
struct file {
    char path[PATH_MAX];
    struct muckle_buffer text;
    char *rest;
    unsigned line;
    const char *section, *name;
    char *value;
};

static void file_free(struct file *file)
{
    muckle_buffer_free(&file->text);
}

static bool file_open(struct file *file, const char *interface)
{
    if (muckle_path(file->path, NULL, "/etc/wireguard/%s.conf", interface) != MUCKLE_OK ||
        muckle_file_read(&file->text, "file", file->path, MUCKLE_WG_LIST_MAX, MUCKLE_READ_PEM | MUCKLE_READ_FRESH,
                         NULL) != MUCKLE_OK)
        return false;
    file->rest = (char *)file->text.data;
    file->section = "";
    return true;
}

/* As wg(8) reads it: a comment starts anywhere, and neither spaces nor letter case count. A heading has no value. */
static bool next_line(struct file *file)
{
    char *line = strsep(&file->rest, "\n"), *to = line;

    if (line == NULL)
        return false;
    for (const char *from = line; *from != '\0' && *from != '#'; from++)
        if (!isspace((unsigned char)*from))
            *to++ = *from;
    *to = '\0';
    file->line++;
    file->value = line;
    file->name = strsep(&file->value, "=");
    if (line[0] == '[')
        file->section = line;
    return true;
}

static bool is_setting(const struct file *file, const char *section, const char *name)
{
    return file->value != NULL && strcasecmp(file->section, section) == 0 && strcasecmp(file->name, name) == 0;
}

static bool take_line(struct muckle_wg_device *device, struct file *file)
{
    struct muckle_prefix prefix;

    if (file->name == file->section && strcasecmp(file->name, "[Peer]") == 0)
        return muckle_wg_add_entry(device) != NULL;
    if (is_setting(file, "[Peer]", "PublicKey"))
        muckle_base64_decode_exact(muckle_wg_last_entry(device)->public_key, MUCKLE_WG_KEY_LEN,
                                   muckle_text(file->value));
    while (is_setting(file, "[Peer]", "AllowedIPs"))
        if (muckle_prefix_parse(&prefix, muckle_text(strsep(&file->value, ","))) &&
            !muckle_wg_add_prefix(device, &prefix))
            return false;
    return true;
}

/* Of several sections with one public key, the last replaces the others' allowed IPs. */
static void drop_repeats(struct muckle_buffer *sorted)
{
    struct muckle_wg_entry **all = (void *)sorted->data, **kept = all;

    for (size_t i = 1; i < sorted->len / sizeof(void *); i++) {
        if (memcmp((*kept)->public_key, all[i]->public_key, MUCKLE_WG_KEY_LEN) != 0) {
            *++kept = all[i];
            continue;
        }
        (all[i] > *kept ? *kept : all[i])->prefix_count = 0;
        *kept = all[i] > *kept ? all[i] : *kept;
    }
    if (sorted->len > 0)
        sorted->len = (size_t)(kept + 1 - all) * sizeof(void *);
}

bool muckle_wg_quick_read(struct muckle_wg_device *device, const char *interface)
{
    MUCKLE_DEFER(file_free) struct file file = { 0 };
    bool good = file_open(&file, interface);

    while (good && next_line(&file))
        good = take_line(device, &file);
    if (!good || muckle_wg_sort_entries(device, NULL) != MUCKLE_OK)
        return false;
    drop_repeats(&device->sorted);
    return true;
}

muckle_result muckle_wg_quick_check(const char *interface, muckle_error *err)
{
    MUCKLE_DEFER(file_free) struct file file = { 0 };
    unsigned saves = 0;

    for (bool open = file_open(&file, interface); open && next_line(&file);)
        if (is_setting(&file, "[Interface]", "SaveConfig"))
            saves = strcasecmp(file.value, "false") != 0 ? file.line : 0;
    if (saves == 0)
        return MUCKLE_OK;
    return muckle_fail(
        err, MUCKLE_ERR_CONFIG,
        "%s:%u: with SaveConfig, wg-quick writes the live pre-shared keys to this file; remove that line", file.path,
        saves);
}
