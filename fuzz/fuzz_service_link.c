/*
 * A peer's messages to bob's key service. The first byte chooses his role and his settings. Types that the service does
 * not have stand for what happens at his own end.
 */
#include "daemon/two_services.h"

enum {
    STAGE = 1,
    LOST,
    CALL,
    RELOAD,
    REPORTED,
    REVOKED,
    KME,
    RESTART
};

static const char *const files[] = { BOB_FILE(DERIVED), BOB_FILE("keys_per_stage=2\n"),
                                     SITE_FILE("bob", "alice", "", "router-b", "other"), BOB_FILE("") };
static const char *const targets[] = { "/api/v1/keys/router-a/enc_keys?number=3", "/api/v1/keys/router-a/status",
                                       "/key?remoteSystemID=alice&size=4096" };

static void check(const struct site *bob)
{
    const struct muckle_service_plan *plan = &bob->service->plan;
    const struct muckle_supply_talk *talk = &bob->supplies->talk;
    size_t waiting = 0;

    for (size_t i = 0; i < plan->sae_count; i++) {
        const struct muckle_sae *sae = plan->saes[i];
        waiting += sae->party.as_master;
        must(sae->party.as_master + sae->promised <= (sae->supply == bob->supplies ? 300 : 0));
    }
    must(waiting == bob->service->waiting.count && (talk->up || talk->used == 0));
}

static void restart(struct site *bob, uv_loop_t *loop, const char *file)
{
    MUCKLE_BUFFER handover = { 0 };

    muckle_service_stop(bob->service, &handover);
    site_free(bob);
    site_configure(bob, loop, file);
    must(handover.len == 0 || muckle_service_take_over(bob->service, muckle_buffer_bytes(&handover)));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t len)
{
    static struct muckle_key_request requests[4];
    struct muckle_reader r = muckle_reader_of(muckle_bytes_at(data, len));
    uint64_t choice = muckle_read_int(&r, 1);
    struct network network = { 0 };
    struct site bob = { .network = &network };
    uv_loop_t loop = { 0 };

    must(uv_loop_init(&loop) == 0);
    site_configure(&bob, &loop, files[choice / 2 % MUCKLE_COUNT(files)]);
    site_confirm(&bob, 0, choice % 2);
    for (int count = 0; count < 200 && r.left > 0 && !r.failed; count++) {
        unsigned type = (unsigned)muckle_read_int(&r, 1);
        struct muckle_bytes body = muckle_read_sized(&r, 1);
        uint8_t which = body.len > 0 ? body.data[0] : 0;
        struct muckle_key_request *request = &requests[which / 4 % MUCKLE_COUNT(requests)];

        if (type == STAGE) {
            site_confirm(&bob, which, choice % 2);
        } else if (type == LOST) {
            muckle_supply_lost(bob.supplies);
        } else if (type == CALL) {
            site_end_request(request);
            site_request(&bob, request, "router-b", targets[which % MUCKLE_COUNT(targets)]);
        } else if (type == RELOAD) {
            site_configure(&bob, &loop, files[which % MUCKLE_COUNT(files)]);
        } else if (type == REPORTED) {
            muckle_supply_reported(bob.supplies);
        } else if (type == KME) {
            bob.kme_is_dead = which == 1;
            site_serve(&bob);
        } else if (type == RESTART) {
            for (size_t i = 0; i < MUCKLE_COUNT(requests); i++)
                site_end_request(&requests[i]);
            restart(&bob, &loop, files[which % MUCKLE_COUNT(files)]);
        } else if (type == REVOKED) {
            muckle_supply_revoke(bob.supplies);
        } else {
            muckle_supply_hear(bob.supplies, type, body);
        }
        check(&bob);
    }
    for (size_t i = 0; i < MUCKLE_COUNT(requests); i++)
        site_end_request(&requests[i]);
    site_free(&bob);
    uv_run(&loop, UV_RUN_DEFAULT);
    must(uv_loop_close(&loop) == 0);
    return 0;
}
