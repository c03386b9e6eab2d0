/* The floor under a stage: its public-key operations, as bare as the library offers them. Each gives whether it worked.
 */
#ifndef BENCH_OPERATIONS_H
#define BENCH_OPERATIONS_H

#include "base/bytes.h"
#include "base/error.h"

struct signed_sample {
    struct muckle_bytes pk, message, signature;
};

/* The samples outlive the operations. */
void operations_open(const struct signed_sample *ml_dsa, const struct signed_sample *ed25519);
void operations_close(void);

bool kem_generate(void);
bool kem_encapsulate(void);
bool kem_decapsulate(void);
bool curve_generate(void);
bool curve_derive(void);
bool ml_dsa_verify(void);
bool ed25519_verify(void);

#endif
