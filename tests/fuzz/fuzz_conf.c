/* Parses arbitrary text as a config and as a key file. A config error must name a line, and must be
 * safe to print. */
#include "conf/fingerprint.h"
#include "conf/parse.h"
#include "tests/fuzz/fuzz.h"

#include <ctype.h>
#include <sanitizer/lsan_interface.h>

/* libconfig 1.5 leaks a string on some syntax errors. */
const char *__lsan_default_suppressions(void)
{
    return "leak:libconfig.so\n";
}

static void check_conf(const struct conf *conf)
{
    uint8_t fingerprint[FINGERPRINT_BYTES_MAX];
    struct failure failure;

    for (size_t i = 0; i < conf_node_count(conf); i++) {
        const struct conf_node *node = conf_node(conf, i);

        ASSERT(conf_find_node(conf, node->name) == node);
        ASSERT(node->is_server || conf_is_client(conf, node->peer));
        ASSERT(conf->insecure || conf->key_file.path[0] || address_is_local(&node->address));
        ASSERT(conf->insecure || node->tls.is_set || address_is_local(&node->nbd));
    }
    EACH_COORDINATOR (coordinator, conf) {
        ASSERT(fingerprint_matches(conf, &coordinator, "s", "a", fingerprint,
                                   fingerprint_encode(conf, &coordinator, fingerprint), &failure));
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct failure failure;
    struct conf conf;

    if (conf_parse(&conf, (const char *)data, size, "d/x", &failure)) {
        check_conf(&conf);
        conf_free(&conf);
    } else {
        ASSERT(strncmp(failure.text, "d/x:", 4) == 0 && isdigit((unsigned char)failure.text[4]));
        for (const char *at = failure.text; *at; at++)
            ASSERT(!iscntrl((unsigned char)*at));
    }
    tls_keys_drop(tls_keys_from_psks((gnutls_datum_t){(uint8_t *)data, (unsigned)size}, &failure));
    return 0;
}
