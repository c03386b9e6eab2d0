/* The system's rules for TLS: the section system_default of openssl.cnf. */
#include "keyapi/tls.h"

#include <openssl/conf.h>

#ifdef MUCKLE_OPENSSL_BUNDLED

static const char *follow(const CONF *conf, const char *section, const char *name)
{
    return section != NULL ? NCONF_get_string(conf, section, name) : NULL;
}

static void apply(SSL_CTX *context, const STACK_OF(CONF_VALUE) * rules)
{
    SSL_CONF_CTX *commands = SSL_CONF_CTX_new();

    if (commands == NULL)
        return;
    SSL_CONF_CTX_set_flags(commands, SSL_CONF_FLAG_FILE | SSL_CONF_FLAG_SERVER);
    SSL_CONF_CTX_set_ssl_ctx(commands, context);
    for (int i = 0; i < sk_CONF_VALUE_num(rules); i++) {
        const CONF_VALUE *rule = sk_CONF_VALUE_value(rules, i);
        const char *dot = strchr(rule->name, '.'); /* a prefix lets a name be given twice */
        SSL_CONF_cmd(commands, dot != NULL ? dot + 1 : rule->name, rule->value);
    }
    SSL_CONF_CTX_finish(commands);
    SSL_CONF_CTX_free(commands);
}

/* The bundled OpenSSL does not load that file, since the modules that it names are the system's. */
void muckle_tls_obey_system(SSL_CTX *context)
{
    char *path = CONF_get1_default_config_file();
    CONF *conf = NCONF_new(NULL);

    if (path != NULL && conf != NULL && NCONF_load(conf, path, NULL) > 0) {
        const char *rules =
            follow(conf, follow(conf, follow(conf, "default", "openssl_conf"), "ssl_conf"), "system_default");
        if (rules != NULL)
            apply(context, NCONF_get_section(conf, rules));
    }
    NCONF_free(conf);
    OPENSSL_free(path);
}

#else

/* The system's OpenSSL has applied them already. */
void muckle_tls_obey_system(SSL_CTX *context)
{
    (void)context;
}

#endif
