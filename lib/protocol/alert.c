#include "protocol/alert.h"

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
    [MUCKLE_ERR_QKD] = "check its KME, the QKD link and the SAE IDs",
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

struct muckle_alert muckle_alert_for(const muckle_error *failure, bool callers_words)
{
    struct muckle_alert alert = { .body_len = 1, .frame[MUCKLE_HEADER_LEN] = (uint8_t)failure->code };

    if (!callers_words && has_text(failure->code)) {
        size_t len = muckle_min(strlen(failure->text), MUCKLE_ALERT_MAX - 1);
        memcpy(alert.frame + MUCKLE_HEADER_LEN + 1, failure->text, len);
        alert.body_len += len;
    }
    muckle_header_write(alert.frame, MUCKLE_FRAME_ALERT, alert.body_len);
    return alert;
}

muckle_result muckle_alert_read(struct muckle_bytes body, bool authenticated, muckle_error *err)
{
    char detail[MUCKLE_ALERT_MAX];

    if (body.len == 0 || body.len > MUCKLE_ALERT_MAX)
        return muckle_fail(err, MUCKLE_ERR_MALFORMED, "the peer sent a malformed alert");

    muckle_result code = muckle_alert_code((muckle_result)body.data[0]);
    const char *remedy = (size_t)code < MUCKLE_COUNT(advice) && advice[code] != NULL ? advice[code] : "see its log";
    muckle_escape(detail, sizeof detail,
                  muckle_bytes_at(body.data + 1, authenticated || has_text(code) ? body.len - 1 : 0));
    muckle_error_set(err, code, "%s: %s%s%s%s; %s",
                     authenticated ? "the peer stopped"
                                   : "an unverified alert says that the peer refused the handshake",
                     muckle_result_text(code), detail[0] ? " (\"" : "", detail, detail[0] ? "\")" : "", remedy);
    err->from_peer = true;
    return code;
}
