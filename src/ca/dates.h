/* The dates that a CA gives to certificates and CRLs. */
#ifndef MUCKLE_CA_DATES_H
#define MUCKLE_CA_DATES_H

#include "pki/x509.h"

#define MUCKLE_DAYS_MAX 36500

/* From an hour ago, for clocks that lag, until so many days from now. */
struct muckle_dates muckle_days_from_now(uint64_t days);
/* The number of days that such dates were made from. */
uint64_t muckle_days_in(struct muckle_dates dates);

#endif
