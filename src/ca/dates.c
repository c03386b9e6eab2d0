#include "ca/dates.h"

#include <time.h>

#define HOUR 3600

struct muckle_dates muckle_days_from_now(uint64_t days)
{
    int64_t now = time(NULL);

    return (struct muckle_dates){ now - HOUR, now + (int64_t)days * MUCKLE_SECONDS_A_DAY };
}

uint64_t muckle_days_in(struct muckle_dates dates)
{
    int64_t days = dates.not_after / MUCKLE_SECONDS_A_DAY - (dates.not_before + HOUR) / MUCKLE_SECONDS_A_DAY;

    return days < 1 ? 1 : days > MUCKLE_DAYS_MAX ? MUCKLE_DAYS_MAX : (uint64_t)days;
}
