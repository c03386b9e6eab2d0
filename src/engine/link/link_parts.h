/* The functions that the files of a link call in each other. */
#ifndef MUCKLE_ENGINE_LINK_LINK_PARTS_H
#define MUCKLE_ENGINE_LINK_LINK_PARTS_H

#include "engine/link/link.h"

/* link.c. The callbacks serve both the link's connection and the one that it dials. */
extern const struct muckle_channel_user muckle_link_callbacks;
/* The time of the next try, after a failure that cost a QKD key. It lengthens `backoff`. */
uint64_t muckle_link_retry_time(const struct muckle_link *link, struct muckle_backoff *backoff);
/* Ends the channel if its latest stage is not one that a link can use. */
bool muckle_link_takes_stage(struct muckle_channel *channel);

/* link_dial.c. The first is for the link's alarm. */
void muckle_link_run(void *owner);
void muckle_link_end_dial(struct muckle_link *link);
/* Sets the time of the next dial. `was_link`: the connection was established. `costly`: it wasted a QKD key. */
void muckle_link_redial(struct muckle_link *link, const muckle_error *err, bool was_link, bool costly);

/* link_rivals.c. Logs and counts the signs of two nodes with the peer's name. */
void muckle_link_look_for_twin(struct muckle_link *link);

/* link_reload.c. Each withdraws the keys if the configuration refuses that stage. The first checks both. */
void muckle_link_check_kept_stage(struct muckle_link *link);
void muckle_link_check_replaced_stage(struct muckle_link *link);

/* link_health.c. The first logs and counts a failure, and keeps it as the reason why the link is down. */
void muckle_link_fail(struct muckle_link *link, const char *what, const muckle_error *err);
void muckle_link_forget_apart(struct muckle_link *link);

#endif
