/* A root, an intermediate and alice, and ways to spoil what they sign. */
#ifndef TESTS_PKI_FIXTURE_H
#define TESTS_PKI_FIXTURE_H

#include "support/support.h"

#include "pki/issue.h"
#include "pki/trust.h"

#define NOW 1800000000 /* 2027-01-15 08:00:00 */
#define ALWAYS ((struct muckle_dates){ 0, 4000000000 })
#define BYTES(buffer) muckle_buffer_bytes(&(buffer))

extern struct muckle_credentials root, ca, alice;
extern muckle_error err; /* of the latest helper that gives a result */
int make_fixture(void **state);
int free_fixture(void **state);

#define assert_fails(call, code, part) check_fails((call), (code), (part), __FILE__, __LINE__)
#define assert_passes(call) assert_fails((call), MUCKLE_OK, "")
/* Also checks that OpenSSL's error queue is empty. */
void check_fails(muckle_result result, muckle_result code, const char *part, const char *file, int line);

struct muckle_credentials new_ca(const struct muckle_credentials *issuer, const char *name, struct muckle_dates dates);
struct muckle_credentials new_node(const struct muckle_credentials *issuer, const char *name,
                                   struct muckle_dates dates);
struct muckle_buffer new_crl(const struct muckle_credentials *issuer, struct muckle_bytes revoke,
                             struct muckle_dates dates);
struct muckle_keys keys_of(const struct muckle_credentials *owner);
struct muckle_trust *trust_in(struct muckle_bytes roots);

/* The first certificate or CRL of a file, without its alternative signature: ready to change and seal again. */
X509 *draft_of(struct muckle_bytes file);
X509_CRL *crl_draft_of(struct muckle_bytes file);
/* In the words of OpenSSL's configuration. A NULL value removes the extension. */
void set_extension(X509 *draft, const char *name, const char *value);
/* Takes the draft over. With `post_quantum` NULL there is no alternative signature. */
struct muckle_buffer sealed(X509 *draft, const struct muckle_credentials *classical,
                            const struct muckle_credentials *post_quantum);
struct muckle_buffer sealed_crl(X509_CRL *draft, const struct muckle_credentials *classical,
                                const struct muckle_credentials *post_quantum);

/* The certificates of a file just as they come, as a peer might send them. */
struct muckle_chain as_sent(struct muckle_bytes file);
muckle_result verify_with(struct muckle_trust *trust, struct muckle_bytes chain, const char *name, int64_t now);
/* With a trust of its own. `crls` may be empty. */
muckle_result verify(struct muckle_bytes roots, struct muckle_bytes crls, struct muckle_bytes chain, const char *name);

#endif
