#include "support/pair.h"

#include <stdio.h>

#include "base/text.h"
#include "protocol/conn.h"

int64_t test_now = TEST_EPOCH;
const char *const test_modes[3] = { "kem", "signature", "psk" };

static struct muckle_dates days(int64_t count)
{
    return (struct muckle_dates){ TEST_EPOCH - TEST_DAY, TEST_EPOCH + count * TEST_DAY };
}

static const struct muckle_credentials *ca(struct muckle_credentials *kept, const struct muckle_credentials *issuer,
                                           const char *name)
{
    if (kept->cert.len == 0)
        assert_ok(muckle_make_ca(kept, issuer, &(struct muckle_subject){ .name = name, .dates = days(1000) }, NULL));
    return kept;
}

const struct muckle_credentials *test_root(void)
{
    static struct muckle_credentials kept;

    return ca(&kept, NULL, "Test Root");
}

const struct muckle_credentials *test_intermediate(void)
{
    static struct muckle_credentials kept;

    return ca(&kept, test_root(), "Test CA");
}

struct muckle_credentials test_credentials(const char *name, const char *algorithm)
{
    struct muckle_subject subject = { .name = name, .dates = days(30), .algorithm = algorithm };
    struct muckle_credentials made = { 0 };

    assert_ok(muckle_make_node(&made, test_intermediate(), &subject, NULL));
    return made;
}

struct muckle_buffer test_crl(const struct muckle_buffer *chain)
{
    struct muckle_crl_order order = { .revoke = muckle_buffer_bytes(chain),
                                      .revoked_at = TEST_EPOCH,
                                      .dates = days(90) };
    struct muckle_buffer crl = { 0 };

    assert_ok(muckle_issue_crl(&crl, test_intermediate(), &order, NULL));
    return crl;
}

void node_configure(struct node *node)
{
    static const char psk[] = "a test PSK of more than thirty-two bytes";
    const struct muckle_credentials *own = &node->credentials;

    muckle_config_free(node->config);
    assert_ok(muckle_config_new(&node->config, node->name, NULL));
    assert_ok(muckle_config_add_peer(node->config, node->peer_name, &node->peer, NULL));
    assert_ok(muckle_peer_set_modes(node->peer, node->mode, NULL));
    assert_ok(muckle_peer_set_qkd(node->peer, MUCKLE_REQUIRED, node->name, node->peer_name, NULL));
    assert_ok(muckle_peer_set_psk(node->peer, psk, strlen(psk), NULL));
    if (own->cert.len == 0)
        return;
    assert_ok(
        muckle_config_add_identity(node->config, own->cert.data, own->cert.len, own->key.data, own->key.len, NULL));
    assert_ok(muckle_config_add_roots(node->config, test_root()->cert.data, test_root()->cert.len, NULL));
}

void node_mix(struct node *node, muckle_policy policy, const char *letters)
{
    muckle_qkd_network networks[MUCKLE_QKD_NETWORKS_MAX];
    char names[MUCKLE_QKD_NETWORKS_MAX][2] = { 0 };

    for (size_t i = 0; i < strlen(letters); i++) {
        names[i][0] = letters[i];
        networks[i] = (muckle_qkd_network){ names[i], node->name, node->peer_name };
    }
    assert_ok(muckle_peer_set_qkd_networks(node->peer, policy, networks, strlen(letters), NULL));
}

void node_restart(struct node *node)
{
    muckle_state_free(node->state);
    assert_ok(muckle_state_new(&node->state, node->name, node->peer_name, node->disk.data, node->disk.len, NULL));
}

void node_lose_state(struct node *node)
{
    muckle_buffer_free(&node->disk);
    node_restart(node);
}

void node_start(struct node *node, const char *name, const char *peer_name, const char *mode, const char *algorithm)
{
    *node = (struct node){ .name = name, .peer_name = peer_name, .mode = mode };
    if (algorithm == NULL && strcmp(mode, "signature") == 0)
        algorithm = "ML-DSA-44";
    if (strcmp(mode, "psk") != 0)
        node->credentials = test_credentials(name, algorithm);
    node_configure(node);
    node_restart(node);
}

void node_free(struct node *node)
{
    muckle_credentials_free(&node->credentials);
    muckle_config_free(node->config);
    muckle_state_free(node->state);
    muckle_buffer_free(&node->disk);
}

void pair_start(struct pair *pair, struct node *initiator, struct node *responder)
{
    *pair = (struct pair){ .i.node = initiator, .r.node = responder };
    assert_ok(muckle_conn_initiate(&pair->i.conn, initiator->config, initiator->peer_name, NULL, NULL));
    assert_ok(muckle_conn_respond(&pair->r.conn, responder->config, NULL));
}

/* The key is a hash of its ID, so that the two KMEs agree with no store. Network "a" is also the one with no name. */
static void give_qkd_key(struct end *end)
{
    static unsigned drawn;
    struct node *node = end->node;
    const char *named = muckle_conn_qkd_key_id(end->conn);
    const char *network = muckle_conn_qkd_network(end->conn, 0, NULL);
    bool faulty = node->faulty_network == NULL || strcmp(node->faulty_network, network) == 0;
    char id[MUCKLE_QKD_ID_MAX + 2], folded[sizeof id];
    struct muckle_hash key = { 0 };

    if (named == NULL)
        named = node->next_key_id;
    if (named != NULL)
        snprintf(id, sizeof id, "%s", named);
    else
        snprintf(id, sizeof id, "%08x-aaaa-4bbb-8ccc-000000000000", ++drawn);
    muckle_lower(folded, muckle_text(id));
    if ((faulty && node->kme_down) || muckle_digest(&key, muckle_text(folded)) != MUCKLE_OK) {
        muckle_conn_no_qkd_key(end->conn, "the test's KME is down");
        return;
    }
    key.bytes[0] ^= faulty && node->kme_lies;
    if (network[0] != '\0' && !node->networks_are_one)
        key.bytes[1] ^= (uint8_t)(network[0] - 'a');
    node->keys_fetched++;
    muckle_conn_set_qkd_key(end->conn, id, key.bytes);
}

static void save(struct end *end)
{
    uint8_t *stored = NULL;
    size_t len = 0;
    muckle_error err;

    if (muckle_state_export(end->node->state, &stored, &len, &err) != MUCKLE_OK) {
        muckle_conn_abort_stage(end->conn, err.code, err.text);
        return;
    }
    muckle_buffer_free(&end->node->disk);
    muckle_put(&end->node->disk, muckle_bytes_at(stored, len));
    muckle_secret_free(stored, len);
    end->saves++;
    muckle_conn_saved(end->conn);
}

/* Says whether it closed a need. Failures stay in the connection, for the test to look at. */
static bool answer(struct end *end)
{
    muckle_need need = muckle_conn_need(end->conn);

    if (need == MUCKLE_NEED_NOTHING || need == end->stop_at)
        return false;
    if (end->node->version_1 && end->conn->handshake != NULL)
        end->conn->handshake->continuity.binds = false;
    if (need == MUCKLE_NEED_WORK && end->before_work != NULL)
        end->before_work(end);
    if (need == MUCKLE_NEED_STATE)
        return muckle_conn_set_state(end->conn, end->node->state, test_now, NULL) == MUCKLE_OK;
    if (need == MUCKLE_NEED_QKD_KEY)
        give_qkd_key(end);
    else if (need == MUCKLE_NEED_WORK)
        muckle_conn_work(end->conn, test_now);
    else
        save(end);
    return true;
}

static bool take_data(struct end *end)
{
    size_t len;
    const uint8_t *data = muckle_conn_data(end->conn, &len);

    if (len == 0 || end->reads_nothing)
        return false;
    muckle_put(&end->data, muckle_bytes_at(data, len));
    muckle_conn_data_taken(end->conn, len);
    return true;
}

static bool feed(struct end *end)
{
    size_t len = end->piece > 0 ? muckle_min(end->piece, end->incoming.len) : end->incoming.len, used = 0;

    muckle_conn_receive(end->conn, end->incoming.data, len, &used);
    muckle_buffer_drop(&end->incoming, used);
    return used > 0;
}

void end_run(struct end *end)
{
    while (answer(end) || take_data(end) || feed(end))
        ;
}

struct muckle_buffer end_output(struct end *end)
{
    struct muckle_buffer taken = { 0 };
    size_t len;
    const uint8_t *output = muckle_conn_output(end->conn, &len);

    muckle_put(&taken, muckle_bytes_at(output, len));
    muckle_conn_output_taken(end->conn, len);
    return taken;
}

size_t pair_carry(struct pair *pair, struct end *from)
{
    end_run(from);
    MUCKLE_BUFFER flight = end_output(from);
    muckle_put(from == &pair->i ? &pair->r.incoming : &pair->i.incoming, muckle_buffer_bytes(&flight));
    pair->bytes += flight.len;
    return flight.len;
}

void pair_carry_flights(struct pair *pair, size_t count)
{
    for (size_t flight = 0; flight < count; flight++)
        assert_true(pair_carry(pair, flight % 2 == 0 ? &pair->i : &pair->r) > 0);
}

void pair_run(struct pair *pair)
{
    for (size_t carried = 1; carried > 0;) {
        carried = pair_carry(pair, &pair->i);
        carried += pair_carry(pair, &pair->r);
    }
}

static void end_free(struct end *end)
{
    muckle_conn_free(end->conn);
    muckle_buffer_free(&end->incoming);
    muckle_buffer_free(&end->data);
}

void pair_free(struct pair *pair)
{
    end_free(&pair->i);
    end_free(&pair->r);
    *pair = (struct pair){ 0 };
}

void end_send(struct end *end, const char *text)
{
    size_t used;

    assert_ok(muckle_conn_send(end->conn, text, strlen(text), &used));
    assert_int_equal(used, strlen(text));
}

void assert_got(const struct end *end, const char *text)
{
    assert_int_equal(end->data.len, strlen(text));
    if (end->data.len > 0)
        assert_memory_equal(end->data.data, text, end->data.len);
}

void assert_agreed(const struct pair *pair, uint64_t number)
{
    const struct end *ends[] = { &pair->i, &pair->r };
    uint8_t keys[2][32];

    for (size_t at = 0; at < 2; at++) {
        const muckle_error *error = muckle_conn_error(ends[at]->conn);
        if (error != NULL)
            fail_msg("%s: %s", ends[at]->node->name, error->text);
        assert_ok(muckle_conn_export(ends[at]->conn, "test", NULL, 0, keys[at], sizeof keys[at]));
        assert_int_equal(muckle_conn_stage(ends[at]->conn)->number, number);
        assert_string_equal(muckle_conn_peer_name(ends[at]->conn), ends[1 - at]->node->name);
    }
    const muckle_stage *i = muckle_conn_stage(pair->i.conn), *r = muckle_conn_stage(pair->r.conn);
    assert_memory_equal(keys[0], keys[1], sizeof keys[0]);
    assert_memory_equal(i->id, r->id, sizeof i->id);
    assert_int_equal(i->sources, r->sources);
    assert_int_equal(i->afresh, r->afresh);
}

void assert_failed(const struct end *end, muckle_result code, const char *text)
{
    const muckle_error *error = muckle_conn_error(end->conn);
    uint8_t key[32];

    if (error == NULL || error->code != code) {
        fail_msg("%s: wanted \"%s\", got \"%s\"", end->node->name, muckle_result_text(code),
                 error != NULL ? error->text : "no failure");
        return;
    }
    assert_contains(error->text, text);
    assert_int_equal(muckle_conn_export(end->conn, "test", NULL, 0, key, sizeof key), code);
}

muckle_stage run_stage(struct node *initiator, struct node *responder, size_t *bytes)
{
    struct pair pair;

    pair_start(&pair, initiator, responder);
    pair_run(&pair);
    assert_agreed(&pair, 1);
    muckle_stage stage = *muckle_conn_stage(pair.i.conn);
    if (bytes != NULL)
        *bytes = pair.bytes;
    pair_free(&pair);
    return stage;
}

void world_start(struct world *world, const char *mode, const char *algorithm)
{
    test_now = TEST_EPOCH;
    world->pair = (struct pair){ 0 };
    node_start(&world->alice, "alice", "bob", mode, algorithm);
    node_start(&world->bob, "bob", "alice", mode, algorithm);
}

void world_free(struct world *world)
{
    pair_free(&world->pair);
    node_free(&world->alice);
    node_free(&world->bob);
}

void world_call(struct world *world)
{
    pair_free(&world->pair);
    pair_start(&world->pair, &world->alice, &world->bob);
}

void world_connect(struct world *world)
{
    world_call(world);
    pair_run(&world->pair);
}
