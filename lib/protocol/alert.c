#include "protocol/alert.h"

#include <muckle/muckle.h>

#include "base/text.h"

/* Anyone on the path can send an alert during a first stage, so none of these may advise giving up a protection. */
static const char *const advice[] = {
    [MUCKLE_ERR_MALFORMED] = "something on the way may be changing the stream",
    [MUCKLE_ERR_VERSION] = "upgrade the older end",
    [MUCKLE_ERR_SUITE] = "compare the settings of the two ends",
    [MUCKLE_ERR_UNKNOWN_PEER] = "add this node's name to its peers, or check the address",
    [MUCKLE_ERR_AUTH] = "one end lacks the private key of its certificate or the PSK, or a message was changed",
    [MUCKLE_ERR_CERTIFICATE] = "check that our certificate suits the mode",
    [MUCKLE_ERR_UNTRUSTED] = "it must trust our root, and we must send our whole chain",
    [MUCKLE_ERR_EXPIRED] = "renew our certificate or its CRL, or check both clocks",
    [MUCKLE_ERR_REVOKED] = "ask the CA whether it has revoked our certificate",
    [MUCKLE_ERR_WRONG_PEER] = "our certificate does not carry the name that it expects",
    [MUCKLE_ERR_QKD] = ("check its KME, the QKD link and the SAE IDs; if keys reach its KME late, raise its [kme] "
                        "timeout, and handshake_timeout at both ends"),
    [MUCKLE_ERR_QKD_POLICY] = "it requires QKD and we have no key, or it has QKD off and we require it",
    [MUCKLE_ERR_QKD_MISMATCH] = "check the two KMEs, and that both ends name the same SAE IDs",
    [MUCKLE_ERR_QKD_REUSED] = "check whether our KME hands out keys twice",
    [MUCKLE_ERR_CONTINUITY] = "one end may have lost its state, or come back from a backup",
    [MUCKLE_ERR_STATE] = "its state file for this node may be damaged",
    [MUCKLE_ERR_RESUMPTION] = "run a full stage first",
};

muckle_result muckle_alert_code(muckle_result code)
{
    return code == MUCKLE_OK || code == MUCKLE_ERR_USAGE || muckle_result_text(code) == NULL ? MUCKLE_ERR_REFUSED
                                                                                             : code;
}

/* Only these texts are meant for the peer: they name what we take. Others may name files and KMEs. */
static bool has_text(muckle_result code)
{
    return code == MUCKLE_ERR_SUITE || code == MUCKLE_ERR_VERSION;
}

static bool is_about_qkd(muckle_result code)
{
    return code >= MUCKLE_ERR_QKD && code <= MUCKLE_ERR_QKD_REUSED;
}

struct muckle_alert muckle_alert_for(const muckle_error *failure, bool aborted, const char *network)
{
    const char *text = is_about_qkd(failure->code) ? network : !aborted && has_text(failure->code) ? failure->text : "";
    size_t len = muckle_min(strlen(text), MUCKLE_ALERT_MAX - 1);
    struct muckle_alert alert = { .body_len = 1 + len, .frame[MUCKLE_HEADER_LEN] = (uint8_t)failure->code };

    memcpy(alert.frame + MUCKLE_HEADER_LEN + 1, text, len);
    muckle_header_write(alert.frame, MUCKLE_FRAME_ALERT, alert.body_len);
    return alert;
}

struct muckle_bytes muckle_alert_network(struct muckle_bytes body)
{
    struct muckle_reader r = muckle_reader_of(body);
    bool about_qkd = is_about_qkd((muckle_result)muckle_read_int(&r, 1));
    struct muckle_bytes name = muckle_read(&r, r.left);

    return about_qkd && muckle_is_name(name, MUCKLE_NAME_MAX) ? name : MUCKLE_NO_BYTES;
}

muckle_result muckle_alert_read(struct muckle_bytes body, bool authenticated, muckle_error *err)
{
    struct muckle_bytes network = muckle_alert_network(body);
    char detail[MUCKLE_ALERT_MAX];

    if (body.len == 0 || body.len > MUCKLE_ALERT_MAX)
        return muckle_fail(err, MUCKLE_ERR_MALFORMED, "the peer sent a malformed alert");

    muckle_result code = muckle_alert_code((muckle_result)body.data[0]);
    const char *remedy = (size_t)code < MUCKLE_COUNT(advice) && advice[code] != NULL ? advice[code] : "see its log";
    bool shows_text = network.len == 0 && (authenticated || has_text(code));
    if (network.len > 0 && code == MUCKLE_ERR_QKD_POLICY)
        remedy = "both ends must mix the same networks, under the same names";
    muckle_escape(detail, sizeof detail, muckle_bytes_at(body.data + 1, shows_text ? body.len - 1 : 0));
    muckle_error_set(err, code, "%s%s%s%s; %s", muckle_result_text(code), detail[0] ? " (\"" : "", detail,
                     detail[0] ? "\")" : "", remedy);
    if (network.len > 0)
        muckle_error_prefix(err, "QKD network '%.*s'", (int)network.len, (const char *)network.data);
    muckle_error_prefix(
        err, "%s", authenticated ? "the peer stopped" : "an unverified alert says that the peer refused the handshake");
    err->from_peer = true;
    return code;
}
