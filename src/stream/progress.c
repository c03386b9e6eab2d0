#include "stream/progress.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/error.h"

struct size_text {
    char text[24];
};

static struct size_text size_text(double bytes)
{
    static const char *const units[] = { "B", "KiB", "MiB", "GiB", "TiB" };
    struct size_text out;
    size_t unit = 0;

    for (; bytes >= 1024 && unit + 1 < MUCKLE_COUNT(units); unit++)
        bytes /= 1024;
    snprintf(out.text, sizeof out.text, "%.*f %s", unit > 0, bytes, units[unit]);
    return out;
}

struct muckle_progress_text muckle_progress_text(const struct muckle_progress *progress, uint64_t now)
{
    struct muckle_progress_text out;
    double seconds = (double)(now - progress->began + 1) / 1000;

    snprintf(out.text, sizeof out.text, "sent %s, received %s, %s/s, %" PRIu64 " stage%s",
             size_text((double)progress->sent).text, size_text((double)progress->received).text,
             size_text((double)(progress->sent + progress->received) / seconds).text, progress->stages,
             progress->stages == 1 ? "" : "s");
    return out;
}

void muckle_progress_show(struct muckle_progress *progress, uint64_t now)
{
    fprintf(stderr, "\r%s\033[K\r", muckle_progress_text(progress, now).text);
    progress->shown = true;
}

void muckle_progress_hide(struct muckle_progress *progress)
{
    if (progress->shown)
        fputs("\033[K", stderr);
    progress->shown = false;
}
