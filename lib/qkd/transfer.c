#include "qkd/transfer.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "base/error.h"

static size_t on_body(char *data, size_t size, size_t count, void *user)
{
    struct muckle_qkd_transfer *transfer = user;
    size_t len = size * count, taken = muckle_min(len, sizeof transfer->body - transfer->body_len);

    muckle_copy(transfer->body + transfer->body_len, muckle_bytes_at(data, taken));
    transfer->body_len += taken;
    transfer->too_long |= taken < len;
    /* This is libcurl's own buffer, which it is done with and would not wipe. */
    if (len > 0)
        muckle_wipe(data, len);
    return taken;
}

static size_t on_header(char *data, size_t size, size_t count, void *user)
{
    struct muckle_qkd_transfer *transfer = user;

    (void)data;
    transfer->header_len += size * count;
    transfer->too_long |= transfer->header_len > MUCKLE_QKD_REPLY_MAX;
    return transfer->too_long ? 0 : size * count;
}

static int before_send(void *user, char *remote_ip, char *local_ip, int remote_port, int local_port)
{
    struct muckle_qkd_transfer *transfer = user;

    (void)remote_ip, (void)local_ip, (void)remote_port, (void)local_port;
    if (transfer->sent == transfer->send_limit)
        return CURL_PREREQFUNC_ABORT;
    transfer->sent++;
    return CURL_PREREQFUNC_OK;
}

/* Older releases of libcurl would let the caller's child processes inherit the connection. */
static curl_socket_t open_socket(void *user, curlsocktype purpose, struct curl_sockaddr *address)
{
    struct muckle_qkd_transfer *transfer = user;
    uint32_t mark = transfer->settings->mark;
    bool borrows = mark != 0 && transfer->settings->marked_socket != NULL;
    int fd = borrows ? transfer->settings->marked_socket(address->family, mark)
                     : socket(address->family, address->socktype | SOCK_CLOEXEC, address->protocol);

    (void)purpose;
    if (fd >= 0 && (mark == 0 || borrows || setsockopt(fd, SOL_SOCKET, SO_MARK, &mark, sizeof mark) == 0))
        return fd;
    if (errno != EAFNOSUPPORT)
        transfer->socket_error = errno;
    if (fd >= 0)
        close(fd);
    return CURL_SOCKET_BAD;
}

static bool append(struct curl_slist **list, const char *line)
{
    struct curl_slist *longer = curl_slist_append(*list, line);

    if (longer != NULL)
        *list = longer;
    return longer != NULL;
}

#define SET(option, value) (curl_easy_setopt(transfer->easy, CURLOPT_##option, (value)) == CURLE_OK)

static struct curl_blob blob_of(struct muckle_qkd_pem pem)
{
    return (struct curl_blob){ .data = pem.text, .len = pem.len, .flags = CURL_BLOB_NOCOPY };
}

static bool set_http(struct muckle_qkd_transfer *transfer)
{
    /* An empty PROXY overrides the environment. QUICK_EXIT keeps a cancelled request from waiting for the resolver. */
    return append(&transfer->headers, "Accept: application/json") &&
           append(&transfer->headers, "Content-Type: application/json") && SET(HTTPHEADER, transfer->headers) &&
           SET(HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1) && SET(USERAGENT, "muckle/" MUCKLE_VERSION) &&
           SET(PROXY, "") && SET(FOLLOWLOCATION, 0L) && SET(NOSIGNAL, 1L) && SET(QUICK_EXIT, 1L) &&
           SET(TCP_KEEPALIVE, 1L) && SET(PRIVATE, transfer) && SET(ERRORBUFFER, transfer->detail) &&
           SET(WRITEFUNCTION, on_body) && SET(WRITEDATA, transfer) && SET(HEADERFUNCTION, on_header) &&
           SET(HEADERDATA, transfer) && SET(PREREQFUNCTION, before_send) && SET(PREREQDATA, transfer) &&
           SET(OPENSOCKETFUNCTION, open_socket) && SET(OPENSOCKETDATA, transfer);
}

/* A draw that went into a dead connection cannot move to another URL. A new connection shows that the path is alive. */
static bool set_reuse(struct muckle_qkd_transfer *transfer)
{
    return transfer->settings->url_count == 1 || SET(MAXAGE_CONN, 1L);
}

static bool set_tls(struct muckle_qkd_transfer *transfer)
{
    const struct muckle_qkd_settings *settings = transfer->settings;
    struct curl_blob ca = blob_of(settings->ca), chain = blob_of(settings->identity.chain);
    struct curl_blob key = blob_of(settings->identity.key);
    bool pinned = settings->pins[0] != '\0', named = settings->server_name[0] != '\0';

    if (ca.len == 0 && !pinned)
        return true; /* muckle_qkd_check() then allows plain HTTP alone */
    /* To libcurl 8.21 and 8.22, a NULL CAPATH means the system's folder. The blob takes the place of its file. */
    return SET(SSLVERSION, (long)CURL_SSLVERSION_TLSv1_2) && SET(CAINFO, NULL) && SET(CAPATH, "/dev/null") &&
           SET(CERTINFO, ca.len > 0 ? 1L : 0L) && (ca.len == 0 || SET(CAINFO_BLOB, &ca)) &&
           (!pinned || SET(PINNEDPUBLICKEY, settings->pins)) && SET(SSL_VERIFYPEER, ca.len > 0 ? 1L : 0L) &&
           SET(SSL_VERIFYHOST, named || !pinned ? 2L : 0L) &&
           (chain.len == 0 || (SET(SSLCERT_BLOB, &chain) && SET(SSLKEY_BLOB, &key)));
}

struct muckle_qkd_transfer *muckle_qkd_transfer_new(const struct muckle_qkd_settings *settings, muckle_error *err)
{
    struct muckle_qkd_transfer *made = calloc(1, sizeof *made);

    if (made == NULL) {
        muckle_explain(err, MUCKLE_ERR_MEMORY);
        return NULL;
    }
    made->settings = settings;
    made->easy = curl_easy_init();
    if (made->easy == NULL || !set_http(made) || !set_reuse(made) || !set_tls(made)) {
        muckle_qkd_transfer_free(made);
        muckle_error_set(err, MUCKLE_ERR_INTERNAL,
                         "cannot be used, because libcurl refuses our options; use 7.87 or later, built with OpenSSL");
        return NULL;
    }
    return made;
}

void muckle_qkd_transfer_free(struct muckle_qkd_transfer *transfer)
{
    if (transfer == NULL)
        return;
    curl_easy_cleanup(transfer->easy);
    curl_slist_free_all(transfer->headers);
    curl_slist_free_all(transfer->connect_to);
    free(transfer);
}

/* With a server name, the request carries that name and the connection goes to the URL's address. */
static bool set_detour(struct muckle_qkd_transfer *transfer)
{
    struct curl_slist *old = transfer->connect_to;
    char detour[MUCKLE_QKD_HOST_MAX + 16];
    bool named = !transfer->url->plain && transfer->settings->server_name[0] != '\0';

    snprintf(detour, sizeof detour, "::%s:%s", transfer->url->host, transfer->url->port);
    transfer->connect_to = named ? curl_slist_append(NULL, detour) : NULL;
    bool set = SET(CONNECT_TO, transfer->connect_to);
    curl_slist_free_all(old);
    return set && named == (transfer->connect_to != NULL);
}

static bool close_text(FILE *text)
{
    bool whole = text != NULL && !ferror(text);

    return text != NULL && fclose(text) == 0 && whole;
}

static bool set_request(struct muckle_qkd_transfer *transfer, const struct muckle_qkd_query *query)
{
    const struct muckle_qkd_settings *settings = transfer->settings;
    const struct muckle_qkd_url *url = transfer->url;
    char *peer = curl_easy_escape(transfer->easy, query->peer, 0), *target = NULL, *body = NULL;
    size_t target_len, body_len;
    FILE *target_out = open_memstream(&target, &target_len), *body_out = open_memstream(&body, &body_len);
    bool set = peer != NULL && target_out != NULL && body_out != NULL;

    if (set && transfer->connect_to != NULL)
        fprintf(target_out, "https://%s:%s%s", settings->server_name, url->port, url->text + url->path_at);
    else if (set)
        fputs(url->text, target_out);
    if (set)
        settings->protocol->spell(target_out, body_out, query, peer, settings->use_get);
    set &= close_text(target_out);
    set &= close_text(body_out);
    set = set && SET(URL, target) && (body_len == 0 ? SET(HTTPGET, 1L) : SET(COPYPOSTFIELDS, body));
    curl_free(peer);
    free(target);
    free(body);
    return set;
}

muckle_result muckle_qkd_transfer_prepare(struct muckle_qkd_transfer *transfer, const struct muckle_qkd_url *url,
                                          const struct muckle_qkd_query *query, unsigned send_limit, int64_t connect_ms,
                                          muckle_error *err)
{
    transfer->url = url;
    transfer->socket_error = 0;
    transfer->sent = 0;
    transfer->send_limit = send_limit;
    transfer->too_long = false;
    transfer->header_len = transfer->body_len = 0;
    bool ready = set_detour(transfer) && set_request(transfer, query) && SET(CONNECTTIMEOUT_MS, (long)connect_ms);
    return ready ? MUCKLE_OK : muckle_explain(err, MUCKLE_ERR_MEMORY);
}

/* libcurl has no code for a TLS alert; only its text tells. */
static bool refuses_certificate(const char *detail)
{
    const char *alert = strstr(detail, " alert ");

    return alert != NULL && (strstr(alert, "certificate") != NULL || strstr(alert, "unknown ca") != NULL ||
                             strstr(alert, "access denied") != NULL || strstr(alert, "decrypt error") != NULL);
}

static muckle_result explain_socket(const struct muckle_qkd_transfer *transfer, muckle_error *err)
{
    if (transfer->socket_error == EPERM && transfer->settings->mark != 0)
        return muckle_fail(
            err, MUCKLE_ERR_IO,
            "cannot be used, because we may not mark our sockets; grant CAP_NET_ADMIN, or remove the fwmark");
    return muckle_fail(err, MUCKLE_ERR_IO, "cannot be used, because we get no socket (%s); check this process's limits",
                       strerror(transfer->socket_error));
}

static muckle_result explain_failure(const struct muckle_qkd_transfer *transfer, CURLcode code, muckle_error *err)
{
    const char *detail = transfer->detail[0] != '\0' ? transfer->detail : curl_easy_strerror(code);
    /* A request that went out may have used up a key, which the caller must be able to tell. */
    muckle_result cut = transfer->sent > 0 ? MUCKLE_ERR_TRUNCATED : MUCKLE_ERR_IO;
    const char *repair = transfer->settings->identity.chain.len > 0
                             ? "use a certificate from the CA that it trusts, and register a renewed one"
                             : "give a client certificate, as none is set";

    if (refuses_certificate(detail))
        return muckle_fail(err, MUCKLE_ERR_REFUSED, "refuses our certificate (%s); %s", detail, repair);
    if (code == CURLE_COULDNT_CONNECT && transfer->socket_error != 0)
        return explain_socket(transfer, err);
    switch (code) {
    case CURLE_COULDNT_RESOLVE_HOST:
    case CURLE_COULDNT_CONNECT:
    case CURLE_OPERATION_TIMEDOUT:
        return muckle_fail(err, MUCKLE_ERR_IO, "is unreachable (%s); check that it runs, and its address", detail);
    case CURLE_PEER_FAILED_VERIFICATION:
        if (strstr(detail, "not yet valid") != NULL || strstr(detail, "has expired") != NULL)
            return muckle_fail(err, MUCKLE_ERR_UNTRUSTED,
                               "has a certificate outside its dates (%s); check our clock, or have it renewed", detail);
        if (strstr(detail, "subject name") != NULL || strstr(detail, "common name") != NULL)
            return muckle_fail(
                err, MUCKLE_ERR_UNTRUSTED,
                "has a certificate for another name (%s); set 'server_name' to the name in that certificate", detail);
        return muckle_fail(err, MUCKLE_ERR_UNTRUSTED,
                           "has a certificate that we do not trust (%s); set 'ca' to the CA that issued it, or 'pin' "
                           "to the certificate itself",
                           detail);
    case CURLE_SSL_PINNEDPUBKEYNOTMATCH:
        return muckle_fail(err, MUCKLE_ERR_UNTRUSTED,
                           "has a certificate that does not match our pin; if its key was renewed, pin the new one");
    case CURLE_SSL_CERTPROBLEM:
    case CURLE_SSL_CACERT_BADFILE:
        return muckle_fail(err, MUCKLE_ERR_CERTIFICATE,
                           "cannot be used, because the TLS library rejects our credentials (%s); have new ones issued",
                           detail);
    case CURLE_SSL_CONNECT_ERROR:
        return muckle_fail(err, MUCKLE_ERR_IO,
                           "broke off the TLS handshake (%s); check that this port speaks TLS 1.2 or later, and if "
                           "so, %s",
                           detail, repair);
    case CURLE_GOT_NOTHING:
    case CURLE_SEND_ERROR:
    case CURLE_RECV_ERROR:
    case CURLE_ABORTED_BY_CALLBACK:
        if (transfer->url->plain)
            return muckle_fail(err, cut, "closed the connection without a reply (%s); if it always does, try https://",
                               detail);
        return muckle_fail(err, cut,
                           "closed the connection without a reply (%s); if it always does, it may refuse our "
                           "certificate: %s",
                           detail, repair);
    default:
        return muckle_fail(err, MUCKLE_ERR_MALFORMED, "sent a broken HTTP reply (%s); check the URL's port", detail);
    }
}

long muckle_qkd_transfer_status(const struct muckle_qkd_transfer *transfer)
{
    long status = 0;

    curl_easy_getinfo(transfer->easy, CURLINFO_RESPONSE_CODE, &status);
    return status;
}

enum muckle_qkd_verdict muckle_qkd_transfer_judge(const struct muckle_qkd_transfer *transfer,
                                                  struct muckle_qkd_query *query, CURLcode code, muckle_error *err)
{
    long status = muckle_qkd_transfer_status(transfer);
    char advice[sizeof err->text];

    /* An error's body is optional, so it may be cut short. */
    if (code == CURLE_OK || status >= 300) {
        enum muckle_qkd_verdict verdict = muckle_qkd_judge(transfer->settings->protocol, query, status,
                                                           muckle_bytes_at(transfer->body, transfer->body_len), err);
        if (status == 404 && muckle_qkd_url_advice(transfer->url->text, advice, sizeof advice))
            muckle_error_set(err, err->code, "answers HTTP 404, and its URL %s", advice);
        return verdict;
    }
    query->http_status = 0;
    if (transfer->too_long)
        muckle_error_set(err, MUCKLE_ERR_MALFORMED, "sent a reply of over %d bytes; check the URL",
                         MUCKLE_QKD_REPLY_MAX);
    else
        explain_failure(transfer, code, err);
    return MUCKLE_QKD_REJECT;
}

int64_t muckle_qkd_transfer_expiry(const struct muckle_qkd_transfer *transfer)
{
    struct curl_certinfo *chain = NULL;
    int64_t now = time(NULL), first = 0;

    if (transfer->sent == 0 || curl_easy_getinfo(transfer->easy, CURLINFO_CERTINFO, &chain) != CURLE_OK)
        return 0;
    for (int i = 0; i < chain->num_of_certs; i++)
        for (const struct curl_slist *field = chain->certinfo[i]; field != NULL; field = field->next) {
            if (strncmp(field->data, "Cert:", strlen("Cert:")) != 0)
                continue;
            /* The chain passed, so it does not rest on one that has expired. */
            int64_t expiry = muckle_qkd_read_expiry(muckle_text(field->data + strlen("Cert:")));
            if (expiry >= now && (first == 0 || expiry < first))
                first = expiry;
        }
    return first;
}

bool muckle_qkd_transfer_may_have_drawn(const struct muckle_qkd_transfer *transfer)
{
    long status = muckle_qkd_transfer_status(transfer);

    return status != 503 && status != 408 && status != 429;
}
