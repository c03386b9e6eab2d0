#include "keeper/outputs/ipsec/examine.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/text.h"
#include "keeper/outputs/ipsec/conf.h"
#include "util/log.h"

#define COUNTING_HOOK "updown-count" /* the one in docs/ipsec.md */

const char *muckle_ipsec_section(const char *daemon)
{
    return strcmp(daemon, "charon-systemd") == 0 ? "charon-systemd" : "charon";
}

static bool is_yes(const char *value)
{
    static const char *const truths[] = { "yes", "true", "enabled", "1" };

    for (size_t i = 0; i < MUCKLE_COUNT(truths); i++)
        if (muckle_same_name(muckle_text(value), truths[i]))
            return true;
    return false;
}

static bool breaks_first(const struct muckle_charon *charon)
{
    MUCKLE_SWAN_CONF conf = { 0 };
    muckle_error err;
    char name[80];

    if (muckle_swan_conf_read(&conf, MUCKLE_STRONGSWAN_CONF, charon->vici.socket->fd, &err) != MUCKLE_OK) {
        muckle_log("warning: %s: IPsec: cannot tell whether charon has make_before_break on: %s",
                   charon->output->peer->head.name, err.text);
        return false;
    }
    snprintf(name, sizeof name, "%s.make_before_break", charon->daemon);
    const char *value = muckle_swan_conf_get(&conf, name);
    if (value == NULL)
        value = muckle_swan_conf_get(&conf, "charon.make_before_break");
    return value != NULL ? !is_yes(value) : strtol(charon->version, NULL, 10) < 6;
}

/* strongSwan's own hook adds its rules once more for each SA, and takes one copy away, so it counts too. */
static bool counts(const char *hook)
{
    return strstr(hook, COUNTING_HOOK) != NULL || strstr(hook, "/_updown") != NULL;
}

static void warn_of_hooks(const struct muckle_charon *charon)
{
    const struct muckle_peer_settings *peer = charon->output->peer;
    struct muckle_reader r = muckle_reader_of(muckle_buffer_bytes(&charon->view.connection.children));
    MUCKLE_SWAN_CONF conf = { 0 };
    char child[MUCKLE_IPSEC_TEXT_MAX + 1], name[2 * sizeof child], shown[200];
    muckle_error err;

    if (muckle_swan_conf_read(&conf, MUCKLE_SWANCTL_CONF, charon->vici.socket->fd, &err) != MUCKLE_OK) {
        muckle_log("%s: IPsec: cannot tell whether the connection has an updown hook: %s", peer->head.name, err.text);
        return;
    }
    while (r.left > 0 && !r.failed) {
        muckle_escape(child, sizeof child, muckle_read_sized(&r, 1));
        snprintf(name, sizeof name, "connections.%s.children.%s.updown", peer->ipsec_connection, child);
        const char *hook = muckle_swan_conf_get(&conf, name);
        if (hook == NULL || counts(hook))
            continue;
        muckle_escape(shown, sizeof shown, muckle_text(hook));
        muckle_log(
            "warning: %s: IPsec: the child '%s' has the updown hook '%s'. At each new key, charon runs it with "
            "'up' for the new SA and then with 'down' for the old one, which can close the firewall; put " COUNTING_HOOK
            " in front of it, as docs/ipsec.md shows",
            peer->head.name, child, shown);
    }
}

muckle_result muckle_ipsec_examine(const struct muckle_charon *charon, muckle_error *err)
{
    const muckle_error before = *err;
    bool unfit = before.code != MUCKLE_OK;

    if (!unfit && charon->view.connection.allows_ikev1)
        muckle_log("warning: %s: IPsec: the connection also takes IKEv1, which has no PPK; set version = 2",
                   charon->output->peer->head.name);
    if (charon->view.connection.loaded)
        warn_of_hooks(charon);
    if (!breaks_first(charon))
        return before.code;
    return muckle_fail(err, MUCKLE_ERR_CONFIG, "%s%s" MUCKLE_BREAKS_FIRST, unfit ? before.text : "",
                       unfit ? ". Also, " : "", muckle_ipsec_section(charon->daemon));
}
