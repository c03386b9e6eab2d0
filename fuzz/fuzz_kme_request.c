/* A request to the simulator: a line with the target, then the body of a POST. One key with a known ID waits. */
#include <stdlib.h>

#include "kme/api.h"
#include "qkd/json.h"

static const char network_file[] = "[tls]\ncertificate=c\nclient_ca=a\n[node north]\nlisten=0\nsae=alice\n"
                                   "[node middle]\n[node south]\nlisten=0\nsae=bob\n"
                                   "[link upper]\nfrom=north\nto=middle\nrate=0\nfill=8\n"
                                   "[link lower]\nfrom=middle\nto=south\n";

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t len)
{
    const uint8_t *end = len > 0 ? memchr(data, '\n', len) : NULL;
    size_t target_len = end != NULL ? (size_t)(end - data) : len;
    char *target = strndup(len > 0 ? (const char *)data : "", target_len);
    struct muckle_kme_config config = { 0 };
    struct muckle_kme_network network = { 0 };
    struct muckle_kme_request request = { .caller = "alice", .method = end != NULL ? "POST" : "GET", .target = target };
    struct muckle_kme_reply reply;

    if (end != NULL)
        request.body = muckle_bytes_at(end + 1, len - target_len - 1);
    if (target == NULL || muckle_kme_config_read(&config, "kme.conf", muckle_text(network_file), NULL) != MUCKLE_OK ||
        muckle_kme_network_configure(&network, &config, NULL) != MUCKLE_OK ||
        !muckle_kme_store_add(network.store, &(struct muckle_kme_key){ .master = 1, .slave = 0, .len = 32 }))
        abort();
    muckle_kme_answer(&network, &request, &reply);
    json_t *answer = reply.body != NULL ? muckle_qkd_json_object(muckle_text(reply.body)) : NULL;
    if (answer == NULL || (reply.status != 200 && json_object_get(answer, "keys") != NULL))
        abort();
    json_decref(answer);
    muckle_kme_body_free(reply.body);
    muckle_kme_network_free(&network);
    free(target);
    return 0;
}
