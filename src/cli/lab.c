#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "ca/sae_folder.h"
#include "cli/cli.h"
#include "config/settings.h"
#include "lab/layout.h"
#include "util/path.h"

static void print_command(const char *before, const struct muckle_lab *lab, const char *file, const char *behind)
{
    char path[PATH_MAX + 32];
    size_t len = strlen(lab->dir);

    snprintf(path, sizeof path, "%s%s%s", lab->dir, lab->dir[len - 1] == '/' ? "" : "/", file);
    /* A user who ran build/muckle may have no muckle on PATH. */
    printf("  %s ", muckle_shell_word(program_invocation_name).text);
    printf("%s -c %s%s\n", before, muckle_shell_word(path).text, behind);
}

static void print_curl(const struct muckle_lab *lab, size_t node, const char *route)
{
    const char *router = muckle_lab_router_name(node);
    const char *other = muckle_lab_router_name(node == MUCKLE_LAB_BOB ? MUCKLE_LAB_ALICE : MUCKLE_LAB_BOB);
    struct muckle_shell_word dir = muckle_shell_word(lab->dir);

    printf("  curl --cacert %s/" LAB_SERVICE_CA " --cert %s/%s/" MUCKLE_SAE_CERT " --key %s/%s/" MUCKLE_SAE_KEY,
           dir.text, dir.text, router, dir.text, router);
    printf(" 'https://127.0.0.1:%" PRIu64 "/api/v1/keys/%s/%s'\n", muckle_lab_service_port(lab, node), other, route);
}

static void print_next_steps(const struct muckle_lab *lab)
{
    printf("Wrote a lab of %" PRIu64 " nodes, with mode %s and %s, on loopback ports %" PRIu64 " to %" PRIu64 ".\n",
           (uint64_t)muckle_lab_node_count(lab), muckle_lab_modes[lab->mode], lab->kem, lab->port,
           lab->port + MUCKLE_LAB_PORTS - 1);
    printf("Run each command in a terminal of its own. First the simulated QKD network%s:\n\n",
           lab->networks > 1 ? "s" : "");
    for (size_t network = 0; network < lab->networks; network++)
        print_command("kme", lab, muckle_lab_networks[network].conf, "");
    if (lab->bridge) {
        printf("\nThen let the daemons keep one key in alice/keys/bob.key and bob/keys/alice.key:\n\n");
        print_command("daemon", lab, "bridge/" LAB_CONF, "");
    } else {
        printf("\nThen pipe data between the nodes, as with netcat:\n\n");
        print_command("listen", lab, "bob/" LAB_CONF, "");
        print_command("connect", lab, "alice/" LAB_CONF, " bob");
        printf("\nOr let their daemons keep one key in alice/keys/bob.key and bob/keys/alice.key:\n\n");
    }
    print_command("daemon", lab, "bob/" LAB_CONF, "");
    print_command("daemon", lab, "alice/" LAB_CONF, "");
    print_command("status", lab, "alice/" LAB_CONF, "");
    if (!lab->key_service)
        return;
    printf("\nWith the daemons running, draw a key as router-a, and fetch it by its ID as router-b:\n\n");
    print_curl(lab, MUCKLE_LAB_ALICE, "enc_keys");
    print_curl(lab, MUCKLE_LAB_BOB, "dec_keys?key_ID=ID");
}

static int run(const struct muckle_command_line *cmdline)
{
    struct muckle_lab lab = { 0 };
    const struct muckle_option options[] = {
        { NULL, "DIR", "the folder to write into; it is made if it does not exist", .required = true,
          .text = &lab.dir },
        { "port", "N", "use ports N to N+9, with bob on N (default 7400)", .number = &lab.port, .min = 1,
          .max = 65536 - MUCKLE_LAB_PORTS },
        { "mode", "MODE", "Muckle# (default), Muckle+ or Muckle", .choice = &lab.mode, .choices = muckle_lab_modes },
        { "kem", "NAME", MUCKLE_KEM_HELP, .text = &lab.kem },
        { "classical-kem", "NAME", "X25519 (default), P-384 or none", .text = &lab.classical_kem },
        { "alice-key", "NAME",
          "alice's long-term key: a KEM (default that of --kem), or in mode signature "
          "ML-DSA-44, -65 or -87 (default)",
          .text = &lab.keys[MUCKLE_LAB_ALICE] },
        { "bob-key", "NAME", "the same for bob", .text = &lab.keys[MUCKLE_LAB_BOB] },
        { "plain", NULL, "issue certificates with no classical key or signature", .flag = &lab.plain },
        { "certs", "WHICH",
          "which of its peer's certificates a node knows, so that they are not sent: those of the last stage "
          "(default), none, the CA's, or all",
          .choice = &lab.certs, .choices = muckle_lab_certs },
        { "rekey", "SECONDS", "the time between key exchanges, in seconds or like 2m or 0.5s (default 120)",
          .number = &lab.rekey, .quantity = MUCKLE_DURATION, .min = MUCKLE_REKEY_MIN, .max = MUCKLE_REKEY_MAX },
        { "key-rate", "RATE", "the key rate of each QKD link in bit/s, such as 2000 or 2kbit/s (default no limit)",
          .number = &lab.key_rate, .quantity = MUCKLE_RATE, .min = 1, .max = 1000000000000 },
        { "relays", "N", "trusted nodes between the two KMEs (default 0)", .number = &lab.relays,
          .max = MUCKLE_LAB_RELAYS_MAX },
        { "networks", "N", "QKD networks (default 1); with 2, each stage takes a key from both",
          .number = &lab.networks, .min = 1, .max = MUCKLE_LAB_NETWORKS_MAX },
        { "bridge", NULL, "put alice and bob in different QKD networks, and a bridge in both", .flag = &lab.bridge },
        { "key-service", NULL, "let alice serve keys to router-a on port N+6, and bob to router-b on N+7",
          .flag = &lab.key_service },
        { "nodes", "N", "the number of nodes (default 2); node3 and the rest connect to bob, as from behind NAT",
          .number = &lab.nodes, .min = 2, .max = MUCKLE_LAB_NODES_MAX },
    };
    muckle_error err;

    MUCKLE_PARSE(cmdline, options);
    if (muckle_lab_complete(&lab, &err) != MUCKLE_OK)
        return muckle_usage_error(cmdline, "%s", err.text);
    muckle_result result = muckle_lab_write(&lab, &err);
    if (result == MUCKLE_OK)
        print_next_steps(&lab);
    return muckle_finish_command(cmdline, result, &err);
}

const struct muckle_command muckle_lab_command = {
    .name = "lab",
    .run = run,
    .summary = "write the files of a test network that runs on loopback",
    .details = "It writes the nodes alice and bob, the CA that issued their certificates, and a simulated QKD network, "
               "and prints what to run next. It overwrites nothing.",
};
