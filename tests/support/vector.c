#include "support/vector.h"

#include <stdio.h>

json_t *vector_load(const char *mode)
{
    char name[64];

    snprintf(name, sizeof name, "tests/vectors/%s.json", mode);
    return load_json(source_path(name));
}

const char *text_member(const json_t *object, const char *name)
{
    const char *text = json_string_value(json_object_get(object, name));

    assert_non_null(text);
    return text != NULL ? text : "";
}

static void set_networks(struct node *node, const json_t *list, bool initiator)
{
    muckle_qkd_network networks[MUCKLE_QKD_NETWORKS_MAX];

    for (size_t at = 0; at < json_array_size(list); at++) {
        const json_t *one = json_array_get(list, at);
        const char *ids[] = { text_member(one, "responder_sae_id"), text_member(one, "initiator_sae_id") };
        networks[at] = (muckle_qkd_network){ text_member(one, "name"), ids[initiator], ids[!initiator] };
    }
    assert_ok(muckle_peer_set_qkd_networks(node->peer, MUCKLE_REQUIRED, networks, json_array_size(list), NULL));
}

static void start_node(struct node *node, const json_t *inputs, const json_t *own, const json_t *other)
{
    const char *chain = text_member(own, "chain"), *keys = text_member(own, "keys");
    const char *root = text_member(inputs, "root");
    MUCKLE_BUFFER psk = hex_member(inputs, "psk");

    *node = (struct node){ .name = text_member(own, "name"), .peer_name = text_member(other, "name") };
    assert_ok(muckle_config_new(&node->config, node->name, NULL));
    assert_ok(muckle_config_add_peer(node->config, node->peer_name, &node->peer, NULL));
    assert_ok(muckle_peer_set_modes(node->peer, text_member(inputs, "mode"), NULL));
    assert_ok(muckle_peer_set_suite(node->peer, text_member(inputs, "kem"), text_member(inputs, "classical_kem"),
                                    text_member(inputs, "aead"), NULL));
    assert_ok(muckle_peer_set_qkd(node->peer, MUCKLE_REQUIRED, text_member(own, "sae_id"), text_member(other, "sae_id"),
                                  NULL));
    if (json_object_get(inputs, "networks") != NULL)
        set_networks(node, json_object_get(inputs, "networks"), own == json_object_get(inputs, "initiator"));
    assert_ok(muckle_peer_set_continuity(node->peer, MUCKLE_REQUIRED, NULL));
    assert_ok(muckle_peer_set_resumption(node->peer, TEST_DAY, NULL));
    if (psk.len > 0) {
        assert_ok(muckle_peer_set_psk(node->peer, psk.data, psk.len, NULL));
    } else {
        assert_ok(muckle_config_add_identity(node->config, chain, strlen(chain), keys, strlen(keys), NULL));
        assert_ok(muckle_config_add_roots(node->config, root, strlen(root), NULL));
    }
    node_restart(node);
}

void vector_start(struct scene *s, const json_t *inputs)
{
    const json_t *initiator = json_object_get(inputs, "initiator"), *responder = json_object_get(inputs, "responder");

    *s = (struct scene){ 0 };
    test_now = json_integer_value(json_object_get(inputs, "time"));
    start_node(&s->alice, inputs, initiator, responder);
    start_node(&s->bob, inputs, responder, initiator);
}
