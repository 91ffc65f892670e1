#include "base/units.h"
#include "conf/fingerprint.h"
#include "conf/parse.h"

#include <criterion/criterion.h>
#include <stdio.h>

#define SERVER "servers = ( { name = \"s\"; address = \"127.0.0.1:1\"; state_dir = \"s\"; } );\n"
#define CLIENT(name, port, more)                                                                   \
    "{ name = \"" name "\"; address = \"127.0.0.1:" port "\"; log = \"log\"; " more " }"
#define CLIENTS "clients = ( " CLIENT("a", "2", "") ", " CLIENT("b", "3", "") " );\n"
#define VOLUME(more) "volumes = ( { name = \"v\"; backing = \"v.img\"; " more " } );\n"
#define WITH_CLUSTER(keys) "cluster = {\n" keys "\n};\n" SERVER CLIENTS VOLUME("")
#define WITH_CLIENTS(list) SERVER "clients = (\n" list "\n);\n" VOLUME("")
#define ON_CEPH(backing, more)                                                                     \
    "servers = ( { name = \"s\"; address = \"127.0.0.1:1\"; state_dir = \"s\"; },"                 \
    "{ name = \"t\"; address = \"127.0.0.1:9\"; state_dir = \"t\"; } );\n" CLIENTS                 \
    "volumes = ( { name = \"v\"; backing = \"" backing "\"; " more " } );"

static struct conf conf;

static void free_conf(void)
{
    conf_free(&conf);
}

TestSuite(conf, .fini = free_conf);

static void parse_bytes(const char *bytes, size_t length)
{
    struct failure failure;

    conf_free(&conf);
    cr_assert(conf_parse(&conf, bytes, length, "dir/x.conf", &failure), "%s", failure.text);
}

static void parse(const char *text)
{
    parse_bytes(text, strlen(text));
}

Test(conf, absent_keys_get_their_defaults_and_paths_start_at_the_folder)
{
    parse(SERVER CLIENTS VOLUME(""));
    cr_assert(conf.mode.logging == LOGGING_PEER && conf.mode.flush == FLUSH_DISK);
    cr_assert(conf.lease_ms == 5000 && conf.log_interval_ms == 15000 &&
              conf.io_timeout_ms == 300000);
    cr_assert(conf.clients[0].peer == 2 && conf.clients[1].peer == 1);
    cr_assert(conf.clients[0].cache_bytes == 256 * MIB && conf.clients[0].log_bytes == GIB);
    cr_assert_str_eq(conf.clients[0].log, "dir/log");
    cr_assert_str_eq(conf.servers->state_dir, "dir/s");
    cr_assert_str_eq(conf.volumes[0].backing, "dir/v.img");
}

Test(conf, a_relative_socket_in_a_uri_starts_at_the_folder_too)
{
    parse(SERVER "volumes = ( { name = \"v\"; backing = \"nbd+unix:///?socket=v.sock\"; },"
                 "{ name = \"w\"; backing = \"nbd+unix:///?socket=/run/w\"; } );");
    cr_assert_str_eq(conf.volumes[0].backing, "nbd+unix:///?socket=dir/v.sock");
    cr_assert_str_eq(conf.volumes[1].backing, "nbd+unix:///?socket=/run/w");
}

Test(conf, so_do_the_keys_and_certificates_of_a_uri)
{
    parse(SERVER "volumes = ( { name = \"v\"; backing = "
                 "\"nbds+unix://u@/socket=e?tls-psk-file=k.psk&socket=v.sock\"; },"
                 "{ name = \"w\"; backing = "
                 "\"nbds://h/?x-socket=y;tls-certificates=pki&tls-psk-file=%2Fk\"; } );");
    cr_assert_str_eq(conf.volumes[0].backing,
                     "nbds+unix://u@/socket=e?tls-psk-file=dir/k.psk&socket=dir/v.sock");
    cr_assert_str_eq(conf.volumes[1].backing,
                     "nbds://h/?x-socket=y;tls-certificates=dir/pki&tls-psk-file=%2Fk");
    /* The server's state stores the URI as written. */
    cr_assert_str_eq(conf.volumes[0].backing_as_written,
                     "nbds+unix://u@/socket=e?tls-psk-file=k.psk&socket=v.sock");
}

Test(conf, a_limit_is_none_if_it_is_absent_or_zero)
{
    parse(SERVER VOLUME("max_iops = 2000; max_bandwidth = \"100M\";"));
    cr_assert(conf.volumes->limits.iops == 2000 && conf.volumes->limits.bytes == 100 * MIB);
    parse(SERVER VOLUME(""));
    cr_assert_not(volume_limits_are_set(conf.volumes->limits));
    parse(SERVER VOLUME("max_iops = 0; max_bandwidth = 0;"));
    cr_assert_not(volume_limits_are_set(conf.volumes->limits));
    parse(SERVER VOLUME("max_bandwidth = \"0\";"));
    cr_assert_not(volume_limits_are_set(conf.volumes->limits));
}

Test(conf, a_volume_overrides_the_mode_of_the_cluster)
{
    parse("cluster = { logging = \"client\"; flush = \"memory\"; };" SERVER CLIENTS VOLUME(
        "protection = \"none\";"));
    cr_assert(conf.volumes[0].mode.logging == LOGGING_CLIENT &&
              conf.volumes[0].mode.flush == FLUSH_MEMORY &&
              conf.volumes[0].mode.protection == PROTECTION_NONE);
}

Test(conf, a_client_has_no_disk_cache_by_default_and_a_volume_uses_one_without_trusting_its_store)
{
    parse(SERVER CLIENTS VOLUME(""));
    cr_assert(!conf.clients[0].disk_cache[0] && conf.clients[0].disk_cache_bytes == 0);
    cr_assert(conf.volumes[0].use_disk_cache && !conf.volumes[0].exclusive_backing);
    parse(SERVER VOLUME("use_disk_cache = false; exclusive_backing = true;"));
    cr_assert(!conf.volumes[0].use_disk_cache && conf.volumes[0].exclusive_backing);
}

Test(conf, a_disk_cache_is_a_path_whose_size_may_be_left_to_the_device)
{
    parse(
        WITH_CLIENTS(CLIENT("a", "2", "disk_cache = \"c\"; disk_cache_size = \"1.5T\";") "," CLIENT(
            "b", "3", "disk_cache = \"/dev/ssd\";")));
    cr_assert_str_eq(conf.clients[0].disk_cache, "dir/c");
    cr_assert_eq(conf.clients[0].disk_cache_bytes, 1536 * GIB);
    cr_assert_str_eq(conf.clients[1].disk_cache, "/dev/ssd");
    cr_assert_eq(conf.clients[1].disk_cache_bytes, 0);
}

Test(conf, clients_on_different_hosts_may_have_the_same_disk_cache_path)
{
    parse("cluster = { insecure = true; };" WITH_CLIENTS(
        "{ name = \"a\"; address = \"a:2\"; log = \"l\"; disk_cache = \"c\"; },"
        "{ name = \"b\"; address = \"b:2\"; log = \"l\"; disk_cache = \"c\"; }"));
}

Test(conf, what_editors_do_to_a_file_does_not_change_it)
{
    static const char text[] =
        "\xef\xbb\xbf/* \" */ Cluster = { LOGGING = \"Client\"; };\r\n" SERVER CLIENTS
        "volumes = ( { name = \"v # not a comment,)\"; backing = \"v\"; size = \"10 GiB\"; }, // "
        ",\r\n"
        "); # the end";
    char wide[2 * sizeof text] = "\xff\xfe";

    for (size_t i = 3; i < strlen(text); i++)
        wide[2 * (i - 2)] = text[i];
    for (int is_wide = 0; is_wide < 2; is_wide++) {
        parse_bytes(is_wide ? wide : text, is_wide ? 2 * (strlen(text) - 2) : strlen(text));
        cr_assert(conf.mode.logging == LOGGING_CLIENT && conf.volumes[0].size == 10 * GIB);
        cr_assert_str_eq(conf.volumes[0].name, "v # not a comment,)");
    }
}

Test(conf, each_mistake_gets_its_line_and_cause)
{
    static const struct {
        const char *text, *message;
    } cases[] = {
        {"", ":1: the config needs `servers`"},
        {SERVER VOLUME("max_iops = -1;"), ":2: `max_iops` must be a whole number from 0 to"},
        {SERVER VOLUME("max_iops = 1.5;"), ":2: `max_iops` must be a whole number"},
        {SERVER VOLUME("max_iops = \"2000\";"), ":2: `max_iops` must be a whole number"},
        {SERVER VOLUME("max_bandwidth = 100;"), ":2: `max_bandwidth` must be a string"},
        {SERVER VOLUME("max_bandwidth = \"1Gbit\";"),
         ":2: `max_bandwidth`: \"1Gbit\" is not a size"},
        {SERVER VOLUME("max_bandwidth = \"2T\";"), ":2: `max_bandwidth`: \"2T\" is above the most"},
        {WITH_CLUSTER("loging = \"peer\";"),
         ":2: `cluster` has no key `loging`; the nearest is `logging`"},
        {WITH_CLUSTER("logging = \"pear\";"), ":2: `logging`: \"pear\" is not one of \"peer\""},
        {WITH_CLUSTER("second_key_file = \"k\";"), ":2: `second_key_file` needs `key_file`"},
        {WITH_CLUSTER("lease = \"1s\";\nLease = \"2s\";"), ":3: `lease` is set twice"},
        {WITH_CLUSTER("lease = \"999ms\";"), ":2: `lease`: \"999ms\" is below the least, 1 s"},
        {WITH_CLUSTER("lease = \"5\";"), ":2: `lease`: \"5\" is not a duration"},
        {WITH_CLUSTER("lease = 5;"), ":2: `lease` must be a string"},
        {WITH_CLUSTER("lease = 5s;"), ":2: a number with a unit needs quotes"},
        {WITH_CLUSTER("lease = \"5s;"), ":2: a string is not closed"},
        {WITH_CLUSTER("lease = '5s';"), ":2: this character belongs inside a string"},
        {WITH_CLUSTER("lease = \"5\" \"s\";"), ":2: two strings stand side by side"},
        {WITH_CLUSTER("/* lease"), ":2: a comment is not closed"},
        {WITH_CLUSTER("@include \"/\""), ":2: @include is not supported"},
        {WITH_CLUSTER("chances = 4294967298;"), ":2: this number is too large"},
        {WITH_CLUSTER("chances = 1.5;"), ":2: `chances` must be a whole number"},
        {WITH_CLUSTER("insecure = \"true\";"), ":2: `insecure` must be true or false"},
        {WITH_CLUSTER("insecure = = true;"), ":2: syntax error"},
        {WITH_CLUSTER("protection = \"none\";"),
         ":2: protection = \"none\" needs logging = \"client\""},
        {WITH_CLIENTS(CLIENT("a", "2", "tls = { cert = \"c\"; key = \"k\"; };")),
         ":3: `tls` needs either"},
        {WITH_CLIENTS(CLIENT("a", "2", "tls = { psk_file = \"p\"; key = \"k\"; ca = \"c\"; };")),
         ":3: `tls` needs either"},
        {WITH_CLIENTS(CLIENT("a", "2", "tls = { psk = \"p\"; };")), ":3: `tls` has no key `psk`"},
        {WITH_CLIENTS(CLIENT("a", "2", "tls = true;")), ":3: `tls` must be a group"},
        {WITH_CLIENTS("{ name = \"a\"; address = \"LocalHost:1\"; log = \"l\"; }"),
         ":3: node \"s\" has the address LocalHost:1 too"},
        {SERVER VOLUME("allow = [];"), ":2: `allow` must name identities"},
        {SERVER VOLUME("allow = \"x\";"), ":2: `allow` must name identities"},
        {SERVER VOLUME("allow = (\"x\", 1);"), ":2: each identity in `allow` must be a string"},
        {WITH_CLIENTS(
             CLIENT("a", "2", "nbd = \"unix:x\";") ",\n" CLIENT("b", "3", "nbd = \"unix:x\";")),
         ":4: node \"a\" has the address unix:x too, as its `nbd`"},
        {WITH_CLIENTS(CLIENT("a", "2", "nbd = \"127.0.0.1:2\";")),
         ":3: node \"a\" has the address 127.0.0.1:2 too, as its `address`"},
        {SERVER VOLUME("size = 5368709120;"), ":2: this number is too large"},
        {SERVER VOLUME("server = \"t\";"), ":2: no server is named \"t\""},
        {ON_CEPH("v.img", "standby = \"t\";"),
         ":3: a `standby` needs backing = \"rbd:POOL/IMAGE\""},
        {ON_CEPH("nbd://h/v", "standby = \"t\";"), ":3: a `standby` needs backing"},
        {ON_CEPH("rbd:p/v", "standby = \"s\";"), ":3: \"s\" is the volume's `server` already"},
        {ON_CEPH("rbd:p/v", "standby = \"a\";"), ":3: no server is named \"a\""},
        {ON_CEPH("rbd:p/v", "standby = \"t\"; logging = \"server\";"),
         ":3: a `standby` cannot go with logging = \"server\""},
        {ON_CEPH("rbd:v", ""), ":3: \"rbd:v\" is not \"rbd:POOL/IMAGE\""},
        {ON_CEPH("RBD:p/", ""), ":3: \"RBD:p/\" is not \"rbd:POOL/IMAGE\""},
        {ON_CEPH("rbd:p/v@snap", ""), ":3: \"rbd:p/v@snap\" names a snapshot or has options"},
        {ON_CEPH("rbd:p/v", "}, { name = \"w\"; backing = \"rbd:p/v\"; server = \"t\";"),
         ":3: volume \"v\" has this backing store too"},
        {SERVER "volumes = { };", ":2: `volumes` must be a list"},
        {SERVER "volumes = ( 1 );", ":2: a volume must be a group"},
        {SERVER "volumes = ( { name = \"v\"; } );", ":2: a volume needs `backing`"},
        {SERVER "volumes = ( { name = \"v\"; backing = \"c:\\v\"; } );",
         ":2: a string has a lone backslash"},
        {SERVER
         "volumes = ( { name = \"v\"; backing = \"v\"; },\n{ name = \"w\"; backing = \"v\"; } );",
         ":3: volume \"v\" has this backing store too"},
        {WITH_CLIENTS(CLIENT("a", "2", "peer = \"a\";")), ":3: client \"a\" is its own peer"},
        {WITH_CLIENTS(CLIENT("a", "2", "peer = \"s\";")), ":3: the peer \"s\" is not in `clients`"},
        {WITH_CLIENTS(CLIENT("a", "2", "") ",\n" CLIENT("a", "3", "")),
         ":4: two nodes are named \"a\""},
        {WITH_CLIENTS(CLIENT("a", "2", "") ",\n" CLIENT("b", "2", "")),
         ":4: node \"a\" has the address 127.0.0.1:2 too"},
        {WITH_CLIENTS(CLIENT("a", "70000", "")), ":3: `address`: \"127.0.0.1:70000\" needs a port"},
        {WITH_CLIENTS(CLIENT("a\x1b[2J", "2", "")),
         ":3: `name`: \"a?[2J\" has a control character"},
        {WITH_CLIENTS(CLIENT("a", "2", "cache = \"3M\";")),
         ":3: `cache`: \"3M\" is below the least, 4 MiB"},
        {WITH_CLIENTS(CLIENT("a", "2", "disk_cache_size = \"1G\";")),
         ":3: `disk_cache_size` needs a `disk_cache`"},
        {WITH_CLIENTS(CLIENT("a", "2", "disk_cache = \"c\"; disk_cache_size = \"15M\";")),
         ":3: `disk_cache_size`: \"15M\" is below the least, 16 MiB"},
        {WITH_CLIENTS(CLIENT("a", "2", "disk_cache = \"c\"; disk_cache_size = \"5T\";")),
         ":3: `disk_cache_size`: \"5T\" is above the most, 4 TiB"},
        {WITH_CLIENTS(CLIENT("a", "2", "disk_cache = true;")), ":3: `disk_cache` must be a string"},
        {WITH_CLIENTS(CLIENT("a", "2", "disk_cache = \"log\";")),
         ":3: this is also the `log` of node \"a\""},
        {WITH_CLIENTS(CLIENT("a", "2", "disk_cache = \"v.img\";")),
         ":3: this is also the `backing` of volume \"v\""},
        {WITH_CLIENTS(
             CLIENT("a", "2", "disk_cache = \"c\";") ",\n" CLIENT("b", "3", "disk_cache = \"c\";")),
         ":3: this is also the `disk_cache` of node \"b\""},
        {"servers = ( { name = \"s\"; address = \"127.0.0.1:1\"; state_dir = \"s\";\n"
         "disk_cache = \"c\"; } );" VOLUME(""),
         ":2: a server has no key `disk_cache`"},
        {SERVER VOLUME("use_disk_cache = \"no\";"), ":2: `use_disk_cache` must be true or false"},
        {SERVER VOLUME("exclusive_backing = 1;"), ":2: `exclusive_backing` must be true or false"},
        {WITH_CLIENTS("{ name = \"a\"; address = \"127.0.0.1:2\"; }"),
         ":3: node \"a\" needs a `log`"},
        {WITH_CLIENTS("{ name = \"a\"; address = \"host:2\"; log = \"l\"; }"),
         ":3: host:2 is beyond loopback and has no TLS; set `key_file` or, on a network that you "
         "trust, `insecure = true`"},
        {WITH_CLIENTS(CLIENT("a", "2", "nbd = \"[::]:9\";")),
         ":3: [::]:9 is beyond loopback and has no TLS; set this node's `tls` or"},
    };

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct failure failure = {""};
        char expected[200];

        snprintf(expected, sizeof expected, "x.conf%s", cases[i].message);
        cr_expect_not(conf_parse(&conf, cases[i].text, strlen(cases[i].text), "x.conf", &failure),
                      "%s", expected);
        cr_expect_eq(strncmp(failure.text, expected, strlen(expected)), 0, "%s\nis not\n%s",
                     failure.text, expected);
        conf_free(&conf);
    }
}

Test(conf, insecure_allows_any_address)
{
    parse("cluster = { insecure = true; };" WITH_CLIENTS(
        "{ name = \"a\"; address = \"host.example:2\"; nbd = \"[::]:9\"; log = \"l\"; }"));
    cr_assert_str_eq(conf.clients[0].address.host, "host.example");
    cr_assert(strcmp(conf.clients[0].nbd.host, "::") == 0 && conf.clients[0].nbd.port == 9);
}

Test(conf, with_tls_any_address_is_allowed_and_hosts_may_share_a_local_one)
{
    parse("cluster = { key_file = \"k\"; };" WITH_CLIENTS(
        "{ name = \"a\"; address = \"a:2\"; nbd = \"[::]:9\"; log = \"l\"; tls = { psk_file = "
        "\"p\"; }; },"
        "{ name = \"b\"; address = \"b:2\"; nbd = \"[::]:9\"; log = \"l\"; tls = { psk_file = "
        "\"p\"; }; }"));
    cr_assert_str_eq(conf.key_file.path, "dir/k");
    cr_assert(conf.clients[1].tls.psk_file.line == 3 && !conf.insecure);
}

Test(conf, a_fingerprint_fits_a_hello_with_the_most_volumes_and_the_longest_names)
{
    static char text[CONF_VOLUMES_MAX * 128] = SERVER "volumes = (";
    uint8_t bytes[FINGERPRINT_BYTES_MAX];
    struct failure failure;
    struct conf_coordinator coordinator;
    size_t length;

    for (int i = 0; i < CONF_VOLUMES_MAX; i++)
        snprintf(text + strlen(text), 128, "{ name = \"%063d\"; backing = \"%d\"; }%s", i, i,
                 i + 1 < CONF_VOLUMES_MAX ? "," : ");");
    parse(text);
    coordinator = conf_server_coordinator(conf.servers);
    length = fingerprint_encode(&conf, &coordinator, bytes);
    cr_assert(fingerprint_matches(&conf, &coordinator, "s", "a", bytes, length, &failure), "%s",
              failure.text);
    conf.volumes[255].mode.flush = FLUSH_MEMORY;
    cr_assert_not(fingerprint_matches(&conf, &coordinator, "s", "a", bytes, length, &failure));
    cr_assert_not_null(strstr(failure.text, "0255: `flush` is \"disk\" on a but \"memory\" on s"));
}

Test(conf, sizes_are_exact_in_every_spelling)
{
    static const struct {
        const char *text;
        uint64_t bytes;
    } good[] = {{"512M", 512 * MIB}, {"1.5G", 1536 * MIB}, {"10 GiB", 10 * GIB},
                {"10gb", 10 * GIB},  {" 3t ", 3072 * GIB}, {"9007199254740993", 9007199254740993},
                {".5K", 512}};
    static const char *const bad[] = {"G",     "-1G",    "1,5G",      "1e9", "1.5",
                                      "1 G B", "1.2.3M", "99999999P", "0x10"};
    struct failure failure;
    uint64_t bytes;

    for (size_t i = 0; i < COUNT_OF(good); i++)
        cr_expect(size_parse(good[i].text, &bytes, &failure) && bytes == good[i].bytes, "%s",
                  good[i].text);
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        cr_expect_not(size_parse(bad[i], &bytes, &failure), "%s", bad[i]);
}
