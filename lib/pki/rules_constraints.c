/* The extensions that OpenSSL counts as known, even if they are critical, but does not enforce unless it is asked to.
 */
#include "pki/rules.h"

MUCKLE_DEFINE_OWNED(ASN1_BIT_STRING)
MUCKLE_DEFINE_OWNED(CERTIFICATEPOLICIES)
MUCKLE_DEFINE_OWNED(POLICY_CONSTRAINTS)

/* The inputs of OpenSSL's check. The stacks borrow what they hold. */
struct inputs {
    STACK_OF(X509) * certs;
    STACK_OF(ASN1_OBJECT) * wanted;
    unsigned flags;
};

static void inputs_free(struct inputs *in)
{
    sk_X509_free(in->certs);
    sk_ASN1_OBJECT_free(in->wanted);
}

static bool has(const struct muckle_x509 *cert, int nid)
{
    return X509_get_ext_by_NID(cert->x509, nid, -1) >= 0;
}

/* A constraint starts after `skip` certificates. */
static bool reaches(const ASN1_INTEGER *skip, size_t certs)
{
    return skip != NULL && ASN1_INTEGER_get(skip) < (long)certs;
}

/* OpenSSL passes over the anchor's extensions, so they become its inputs, as in RFC 5937. */
static muckle_result obey_anchor(struct inputs *in, CERTIFICATEPOLICIES **policies, const struct muckle_path *path,
                                 muckle_error *err)
{
    const struct muckle_x509 *anchor = path->certs[path->count - 1];
    MUCKLE_OWNED(POLICY_CONSTRAINTS) *limits = X509_get_ext_d2i(anchor->x509, NID_policy_constraints, NULL, NULL);
    MUCKLE_OWNED(ASN1_INTEGER) *inhibit_any = X509_get_ext_d2i(anchor->x509, NID_inhibit_any_policy, NULL, NULL);

    *policies = X509_get_ext_d2i(anchor->x509, NID_certificate_policies, NULL, NULL);
    if ((limits == NULL && has(anchor, NID_policy_constraints)) ||
        (inhibit_any == NULL && has(anchor, NID_inhibit_any_policy)) ||
        (*policies == NULL && has(anchor, NID_certificate_policies)))
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, anchor, "has a malformed or repeated policy extension");
    if (reaches(inhibit_any, path->count - 1))
        in->flags |= X509_V_FLAG_INHIBIT_ANY;
    if (limits != NULL && reaches(limits->inhibitPolicyMapping, path->count - 2))
        in->flags |= X509_V_FLAG_INHIBIT_MAP;
    if (limits != NULL && reaches(limits->requireExplicitPolicy, path->count))
        in->flags |= X509_V_FLAG_EXPLICIT_POLICY;
    for (int i = 0; (in->flags & X509_V_FLAG_EXPLICIT_POLICY) != 0 && i < sk_POLICYINFO_num(*policies); i++)
        if (sk_ASN1_OBJECT_push(in->wanted, sk_POLICYINFO_value(*policies, i)->policyid) <= 0)
            return MUCKLE_ERR_MEMORY;
    return MUCKLE_OK;
}

/* RFC 5280, 6.1. We ask for no policy, so they matter only below a CA that requires one. */
static muckle_result check_policies(const struct muckle_path *path, muckle_error *err)
{
    MUCKLE_DEFER(inputs_free) struct inputs in = { sk_X509_new_null(), sk_ASN1_OBJECT_new_null(), 0 };
    MUCKLE_OWNED(CERTIFICATEPOLICIES) *policies = NULL;
    X509_POLICY_TREE *tree = NULL;
    bool ready = in.certs != NULL && in.wanted != NULL;

    for (size_t i = 0; ready && i < path->count; i++)
        ready = sk_X509_push(in.certs, path->certs[i]->x509) > 0;
    if (!ready)
        return MUCKLE_ERR_MEMORY;
    MUCKLE_TRY(obey_anchor(&in, &policies, path, err));
    if (sk_ASN1_OBJECT_num(in.wanted) == 0 && sk_ASN1_OBJECT_push(in.wanted, OBJ_nid2obj(NID_any_policy)) <= 0)
        return MUCKLE_ERR_MEMORY;
    int verdict = X509_policy_check(&tree, &(int){ 0 }, in.certs, in.wanted, in.flags);
    X509_policy_tree_free(tree);
    if (verdict == X509_PCY_TREE_VALID)
        return MUCKLE_OK;
    return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, path->certs[0], "%s",
                            verdict == X509_PCY_TREE_FAILURE
                                ? "has no certificate policy that all its CAs allow, and the chain requires one "
                                  "(requireExplicitPolicy); have it issued with such a policy"
                                : "has a chain with malformed certificate policies, or with too many");
}

static muckle_result check_purpose(const struct muckle_x509 *cert, bool is_leaf, muckle_error *err)
{
    int critical = 0;
    MUCKLE_OWNED(ASN1_BIT_STRING) *type = X509_get_ext_d2i(cert->x509, NID_netscape_cert_type, &critical, NULL);
    unsigned uses = type != NULL && ASN1_STRING_length(type) > 0 ? ASN1_STRING_get0_data(type)[0] : 0;

    if (critical > 0 && (uses & (is_leaf ? NS_SSL_CLIENT | NS_SSL_SERVER : NS_SSL_CA)) == 0)
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert, "has a critical nsCertType that does not allow TLS");
    if ((X509_get_extended_key_usage(cert->x509) & (XKU_SSL_SERVER | XKU_SSL_CLIENT | XKU_ANYEKU)) == 0)
        return muckle_x509_fail(err, MUCKLE_ERR_CERTIFICATE, cert,
                                "has an extended key usage without serverAuth or clientAuth");
    return MUCKLE_OK;
}

muckle_result muckle_check_constraints(const struct muckle_path *path, muckle_error *err)
{
    bool constrained = false;

    for (size_t i = 0; i < path->count; i++) {
        MUCKLE_TRY(check_purpose(path->certs[i], i == 0, err));
        constrained = constrained || has(path->certs[i], NID_policy_constraints);
    }
    return constrained && path->count > 1 ? check_policies(path, err) : MUCKLE_OK;
}
