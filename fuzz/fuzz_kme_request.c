/* What a client sends inside TLS, answered by the simulator. One key waits, with an ID of zeros. */
#include <stdlib.h>

#include "keyapi/http.h"
#include "kme/source.h"
#include "qkd/json.h"

static const char network_file[] = "[tls]\ncertificate=c\nclient_ca=a\n[node north]\nlisten=0\nsae=alice\n"
                                   "[node middle]\n[node south]\nlisten=0\nsae=bob\n"
                                   "[link upper]\nfrom=north\nto=middle\nrate=0\nfill=40\n"
                                   "[link lower]\nfrom=middle\nto=south\n";

static void answer(struct muckle_kme_network *network, const struct muckle_http *http)
{
    struct muckle_kme_desk desk = { network, 0 };
    struct muckle_key_request request = { .source = &muckle_kme_source, .user = &desk, .caller = "alice" };
    size_t waiting = network->waiting.count;
    MUCKLE_BUFFER reply = { 0 };

    muckle_http_start(http, &request);
    muckle_http_reply(http, &request, &reply);
    json_t *body = muckle_qkd_json_object(muckle_buffer_bytes(&request.body));
    if (body == NULL || (request.status != 200 && (json_object_size(body) != 1 || network->waiting.count != waiting)))
        abort();
    json_decref(body);
    muckle_buffer_free(&request.body);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t len)
{
    static const uint8_t key[32];
    struct muckle_kme_config config = { 0 };
    struct muckle_kme_network network = { 0 };
    struct muckle_http http = { 0 };
    size_t piece = 1 + len % 97;

    if (muckle_kme_config_read(&config, "kme.conf", muckle_text(network_file), NULL) != MUCKLE_OK ||
        muckle_kme_network_configure(&network, &config, NULL) != MUCKLE_OK ||
        !muckle_waiting_add(&network.waiting,
                            &(struct muckle_waiting_key){ .master = &network.parties[1], .slave = &network.parties[0] },
                            MUCKLE_ARRAY(key)))
        abort();
    muckle_http_reset(&http);
    for (size_t at = 0; at < len && !http.last;) {
        if (http.phase == MUCKLE_HTTP_COMPLETE)
            muckle_http_reset(&http);
        at += muckle_http_read(&http, muckle_bytes_at(data + at, muckle_min(len - at, piece)));
        if (http.phase == MUCKLE_HTTP_COMPLETE)
            answer(&network, &http);
    }
    muckle_http_reset(&http);
    muckle_kme_network_free(&network);
    return 0;
}
