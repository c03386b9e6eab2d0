/* The keys that a master has drawn and its slave has not yet fetched. */
#ifndef MUCKLE_KEYAPI_WAITING_H
#define MUCKLE_KEYAPI_WAITING_H

#include "io/list.h"
#include "keyapi/request.h"

/* An SAE, to the keys that wait. It must outlive them. */
struct muckle_party {
    size_t as_master, as_slave; /* keys */
};

/* The keys that one master has drawn for one slave. It must outlive them, and `keys` needs muckle_list_init(). */
struct muckle_pile {
    size_t count;
    struct muckle_list keys;
};

struct muckle_waiting_key {
    uint8_t id[MUCKLE_UUID_LEN];
    struct muckle_party *master, *slave; /* SKIP names no slave */
    struct muckle_pile *pile;            /* may be NULL */
    size_t node;                         /* where the slave is; the simulator's */
    uint64_t drawn_at, arrives_at;
    struct muckle_key_trust {
        uint64_t basis;      /* of the stage that it came from */
        uint64_t run;        /* of the master's daemon */
        uint64_t credential; /* that the master showed, as its node numbers them */
    } trust;                 /* what it was made under; the key service's */
    /* In the reply to this request, which may yet be lost. Until that is known, no count has it and nobody gets it. */
    const struct muckle_key_request *sent;
    struct muckle_list by_age, by_pile;
    size_t len;
    uint8_t bytes[];
};

/* Starts as { 0 }, and must not move once it has held a key. */
struct muckle_waiting {
    void *by_id; /* a tree, since a peer chooses IDs */
    struct muckle_list by_age;
    size_t count;
};

/* Keeps a copy of `head` with the key behind it. False without memory, or if a key with that ID waits. */
bool muckle_waiting_add(struct muckle_waiting *waiting, const struct muckle_waiting_key *head, struct muckle_bytes key);
struct muckle_waiting_key *muckle_waiting_find(const struct muckle_waiting *waiting, const uint8_t id[MUCKLE_UUID_LEN]);
/* These wipe what they remove. */
void muckle_waiting_remove(struct muckle_waiting *waiting, struct muckle_waiting_key *key);
/* Gives how many it removed. NULL removes all. */
size_t muckle_waiting_remove_if(struct muckle_waiting *waiting,
                                bool (*goes)(const void *user, const struct muckle_waiting_key *key), const void *user);
/* The same within one pile, whatever the number of other keys. */
size_t muckle_waiting_remove_from(struct muckle_waiting *waiting, struct muckle_pile *pile,
                                  bool (*goes)(const void *user, const struct muckle_waiting_key *key),
                                  const void *user);
/* Gives the time at which the next will expire, or UINT64_MAX. */
uint64_t muckle_waiting_expire(struct muckle_waiting *waiting, uint64_t now, uint64_t lifetime);

enum muckle_claim {
    MUCKLE_CLAIM_GOOD,
    MUCKLE_CLAIM_UNKNOWN, /* as if no such key waited */
    MUCKLE_CLAIM_OTHERS,
};
typedef enum muckle_claim muckle_claim_fn(const void *user, const struct muckle_waiting_key *key);

/* Ends a fetch with all its keys, which then wait no longer, or with none. */
void muckle_waiting_deliver(struct muckle_waiting *waiting, struct muckle_key_request *request, muckle_claim_fn *judge,
                            const void *user);
/* For muckle_request_settle(). */
void muckle_waiting_settle(struct muckle_waiting *waiting, const struct muckle_key_request *request);

#endif
