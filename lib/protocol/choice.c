#include "protocol/choice.h"

#include "base/text.h"
#include "crypto/aead.h"
#include "crypto/kem.h"
#include "crypto/signature.h"

/* Signature schemes are never named on the wire, so their numbers only have to differ from the KEMs'. */
#define FIRST_SIGNATURE_ID 0x10000

struct option {
    unsigned id;
    const char *name, *alias;
};

struct options {
    size_t count;
    struct option all[MUCKLE_CHOICE_MAX];
};

static const char *const topic_names[] = {
    [MUCKLE_TOPIC_MODE] = "mode",
    [MUCKLE_TOPIC_KEM] = "post-quantum KEM",
    [MUCKLE_TOPIC_CLASSICAL_KEM] = "classical KEM",
    [MUCKLE_TOPIC_AEAD] = "AEAD",
    [MUCKLE_TOPIC_LONG_TERM_KEY] = "long-term key algorithm",
};

static void add(struct options *options, unsigned id, const char *name, const char *alias)
{
    if (options->count < MUCKLE_CHOICE_MAX)
        options->all[options->count++] = (struct option){ id, name, alias };
}

static void add_kems(struct options *options, bool classical)
{
    const struct muckle_kem *kem;

    for (size_t i = 0; (kem = muckle_kem_at(i)) != NULL; i++)
        if (kem->classical == classical)
            add(options, kem->id, kem->name, kem->alias);
}

static struct options options_for(enum muckle_topic topic)
{
    struct options options = { 0 };
    const struct muckle_sig *sig;

    switch (topic) {
    case MUCKLE_TOPIC_MODE:
        add(&options, MUCKLE_MODE_KEM, "kem", NULL);
        add(&options, MUCKLE_MODE_SIGNATURE, "signature", NULL);
        add(&options, MUCKLE_MODE_PSK, "psk", NULL);
        break;
    case MUCKLE_TOPIC_KEM:
        add_kems(&options, false);
        break;
    case MUCKLE_TOPIC_CLASSICAL_KEM:
        add_kems(&options, true);
        add(&options, MUCKLE_NO_CLASSICAL_KEM, "none", NULL);
        break;
    case MUCKLE_TOPIC_AEAD:
        for (unsigned id = MUCKLE_AES_256_GCM; muckle_aead_name(id) != NULL; id++)
            add(&options, id, muckle_aead_name(id), NULL);
        break;
    default:
        add_kems(&options, false);
        for (unsigned i = 0; (sig = muckle_sig_at(i)) != NULL; i++)
            if (!sig->classical)
                add(&options, FIRST_SIGNATURE_ID + i, sig->name, NULL);
    }
    return options;
}

const char *muckle_choice_name(enum muckle_topic topic, unsigned id)
{
    struct options options = options_for(topic);

    for (size_t i = 0; i < options.count; i++)
        if (options.all[i].id == id)
            return options.all[i].name;
    return NULL;
}

bool muckle_choice_find(enum muckle_topic topic, struct muckle_bytes name, unsigned *id)
{
    struct options options = options_for(topic);

    for (const struct option *option = options.all; option < options.all + options.count; option++) {
        if (muckle_same_name(name, option->name) || (option->alias != NULL && muckle_same_name(name, option->alias))) {
            *id = option->id;
            return true;
        }
    }
    return false;
}

bool muckle_choice_has(const struct muckle_choice *choice, unsigned id)
{
    for (size_t i = 0; i < choice->count; i++)
        if (choice->ids[i] == id)
            return true;
    return false;
}

static muckle_result refuse_name(enum muckle_topic topic, struct muckle_bytes name, muckle_error *err)
{
    struct options options = options_for(topic);
    char known[sizeof err->text] = "";

    for (size_t i = 0; i < options.count; i++)
        muckle_list_add(known, sizeof known, options.all[i].name);
    return muckle_fail(err, MUCKLE_ERR_CONFIG, "unknown %s '%.*s'; choose from %s", topic_names[topic],
                       (int)muckle_min(name.len, 64), (const char *)name.data, known);
}

muckle_result muckle_choice_parse(struct muckle_choice *choice, enum muckle_topic topic, const char *list,
                                  muckle_error *err)
{
    static const char separators[] = ", \t";
    struct muckle_choice parsed = { 0 };

    list += strspn(list, separators);
    do {
        struct muckle_bytes name = muckle_bytes_at(list, strcspn(list, separators));
        unsigned id;

        if (!muckle_choice_find(topic, name, &id))
            return refuse_name(topic, name, err);
        if (!muckle_choice_has(&parsed, id))
            parsed.ids[parsed.count++] = id;
        list += name.len + strspn(list + name.len, separators);
    } while (*list != '\0');
    *choice = parsed;
    return MUCKLE_OK;
}

muckle_result muckle_choice_require(const struct muckle_choice *choice, enum muckle_topic topic, unsigned id,
                                    muckle_error *err)
{
    if (muckle_choice_has(choice, id))
        return MUCKLE_OK;

    const char *name = muckle_choice_name(topic, id);
    char taken[sizeof err->text] = "";
    for (size_t i = 0; i < choice->count; i++)
        muckle_list_add(taken, sizeof taken, muckle_choice_name(topic, choice->ids[i]));
    return muckle_fail(err, MUCKLE_ERR_SUITE, "the %s is %s, but only %s is accepted", topic_names[topic],
                       name != NULL ? name : "an unknown one", taken);
}
