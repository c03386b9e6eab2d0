#include "crypto/import.h"

#include <stdatomic.h>

#include "crypto/library.h"

/* Finding a type by its name costs more than importing a short key. So one context of each stays: it holds no key. */
static struct spare {
    const char *_Atomic type;
    EVP_PKEY_CTX *_Atomic context;
} spares[16];

/* NULL if they are all for other types. */
static struct spare *spare_for(const char *type)
{
    for (struct spare *spare = spares; spare < spares + MUCKLE_COUNT(spares); spare++) {
        const char *held = atomic_load(&spare->type);
        if (held == NULL && atomic_compare_exchange_strong(&spare->type, &held, type))
            return spare;
        if (held == type)
            return spare;
    }
    return NULL;
}

static EVP_PKEY_CTX *new_context(const char *type)
{
    EVP_PKEY_CTX *context = muckle_algorithms() != NULL ? EVP_PKEY_CTX_new_from_name(NULL, type, NULL) : NULL;

    if (context != NULL && EVP_PKEY_fromdata_init(context) > 0)
        return context;
    EVP_PKEY_CTX_free(context);
    return NULL;
}

muckle_result muckle_import(EVP_PKEY **pkey, const char *type, int selection, OSSL_PARAM *parts)
{
    struct spare *spare = spare_for(type);
    EVP_PKEY_CTX *context = spare != NULL ? atomic_exchange(&spare->context, NULL) : NULL;

    if (context == NULL && (context = new_context(type)) == NULL)
        return muckle_openssl(0);
    int status = EVP_PKEY_fromdata(context, pkey, selection, parts);
    EVP_PKEY_CTX_free(spare != NULL ? atomic_exchange(&spare->context, context) : context);
    return muckle_openssl_verdict(status, MUCKLE_ERR_MALFORMED);
}

muckle_result muckle_import_bytes(EVP_PKEY **pkey, const char *type, int selection, const char *part,
                                  struct muckle_bytes value)
{
    OSSL_PARAM parts[] = { OSSL_PARAM_construct_octet_string(part, (void *)value.data, value.len), OSSL_PARAM_END };

    return muckle_import(pkey, type, selection, parts);
}
