#include "keeper/outputs/wireguard/identity.h"

#include "base/base64.h"
#include "crypto/library.h"

bool muckle_wg_decode_key(uint8_t key[MUCKLE_WG_KEY_LEN], const char *text)
{
    return muckle_base64_decode_exact(key, MUCKLE_WG_KEY_LEN, muckle_text(text));
}

void muckle_wg_identity_looked(struct muckle_wg_identity *identity, struct muckle_wg_peer *wg)
{
    if (identity->question == MUCKLE_WG_ASKED) {
        identity->question = MUCKLE_WG_ANSWERED;
        muckle_alarm_ring(wg->output.alarm);
    }
}

/* Call it until it gives true. Whoever asked before may have gone, so an old answer does not count. */
static bool has_looked(struct muckle_wg_identity *identity, struct muckle_wg_peer *wg)
{
    const struct muckle_wg_look *look = muckle_wg_look(wg);

    if (identity->question == MUCKLE_WG_ANSWERED && muckle_output_now(&wg->output) < look->at + MUCKLE_READ_EVERY_MS) {
        identity->question = MUCKLE_WG_UNASKED;
        return true;
    }
    if (identity->question != MUCKLE_WG_ASKED)
        muckle_wg_ask(wg, false);
    identity->question = MUCKLE_WG_ASKED;
    return false;
}

static muckle_result take_own_key(const struct muckle_wg_peer *wg, uint8_t key[MUCKLE_WG_KEY_LEN], muckle_error *err)
{
    const struct muckle_wg_look *look = muckle_wg_look(wg);
    const char *name = wg->output.peer->wireguard_interface;

    if (look->err.code != MUCKLE_OK)
        return muckle_fail(err, MUCKLE_ERR_IO, "%s", look->err.text);
    if (muckle_all_zero(MUCKLE_ARRAY(look->public_key)))
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "the interface %s has no key of its own; give it a private key",
                           name);
    memcpy(key, look->public_key, MUCKLE_WG_KEY_LEN);
    return MUCKLE_OK;
}

/* Call it until it gives true. The interface is asked each time, since it may have been set up anew. */
static bool has_own_key(struct muckle_wg_identity *identity, struct muckle_wg_peer *wg, uint8_t key[MUCKLE_WG_KEY_LEN],
                        muckle_error *err)
{
    bool showing = muckle_wg_run_is_on(&identity->showing);

    if (!showing && !(wg->listed && identity->question == MUCKLE_WG_UNASKED && muckle_wg_is_fresh(wg)) &&
        !has_looked(identity, wg))
        return false;
    if (showing || (muckle_wg_has_command(wg->output.node) && muckle_wg_look(wg)->err.code != MUCKLE_OK))
        return muckle_wg_command_public_key(&identity->showing, wg, key, err);
    err->code = take_own_key(wg, key, err);
    return true;
}

bool muckle_wg_identity_bind(struct muckle_wg_identity *identity, struct muckle_wg_peer *wg,
                             struct muckle_buffer *context, muckle_error *err)
{
    struct muckle_output *output = &wg->output;
    const char *given = output->peer->wireguard_own_key;
    uint8_t keys[2][MUCKLE_WG_KEY_LEN] = { 0 };
    size_t own = muckle_output_leads(output) ? 0 : 1;

    if (given != NULL)
        err->code = muckle_explain(err, muckle_wg_decode_key(keys[own], given) ? MUCKLE_OK : MUCKLE_ERR_CONFIG);
    else if (!has_own_key(identity, wg, keys[own], err))
        return false;
    memcpy(keys[1 - own], wg->public_key, MUCKLE_WG_KEY_LEN);
    muckle_put(context, MUCKLE_ARRAY(keys));
    return true;
}

static muckle_result judge(const struct muckle_wg_peer *wg, muckle_error *err)
{
    const struct muckle_peer_settings *peer = wg->output.peer;
    uint8_t key[MUCKLE_WG_KEY_LEN];
    char own[MUCKLE_BASE64_SIZE(sizeof key)];

    MUCKLE_TRY(take_own_key(wg, key, err));
    muckle_base64_encode(own, MUCKLE_ARRAY(key));
    if (strcmp(own, peer->wireguard_peer_key) == 0)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "wireguard_peer_key is the key of %s itself; give the peer's",
                           peer->wireguard_interface);
    if (peer->wireguard_own_key != NULL && strcmp(own, peer->wireguard_own_key) != 0)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s has the public key %s; correct wireguard_own_key, or remove it",
                           peer->wireguard_interface, own);
    if (!wg->listed)
        return muckle_fail(err, MUCKLE_ERR_CONFIG, MUCKLE_WG_NO_PEER, peer->wireguard_interface,
                           peer->wireguard_peer_key);
    return MUCKLE_OK;
}

bool muckle_wg_identity_inspect(struct muckle_wg_identity *identity, struct muckle_wg_peer *wg)
{
    struct muckle_output *output = &wg->output;

    /* The command may lead to another machine's interface of the same name. */
    if (muckle_wg_has_command(output->node))
        return output->peer->wireguard_own_key != NULL ||
               has_own_key(identity, wg, (uint8_t[MUCKLE_WG_KEY_LEN]){ 0 }, &output->err);
    if (!has_looked(identity, wg))
        return false;
    output->err.code = judge(wg, &output->err);
    return true;
}
