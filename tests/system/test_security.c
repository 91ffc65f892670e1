/* Access control: the cluster's key, mismatched configs, TLS for NBD clients, and file modes. */
#include "tests/system/raw.h"

#include <sys/stat.h>
#include <unistd.h>

RIG_SUITE(security);

#define KEYED STAY_DIRTY "key_file = \"cluster.key\";"
#define WITH_PSK SMALL_NODE "tls = { psk_file = \"psk/keys.psk\"; };"
#define WITH_X509                                                                                  \
    SMALL_NODE "tls = { cert = \"x/server.pem\"; key = \"x/server.key\"; ca = \"x/ca.pem\"; };"
#define TWO_VOLUMES                                                                                \
    FILE_VOLUME("8M")                                                                              \
    ", { name = \"vault\"; backing = \"vault.img\"; size = \"1M\"; allow = [\"alice\"]; }"
#define PSK_URI(user, volume)                                                                      \
    "'nbds+unix://" user "@/" volume "?socket=%s.sock&tls-psk-file=psk/keys.psk'"

static void make_keys(void)
{
    rig_run(
        "deferctl init 1 && deferctl init 2 && mv 1/cluster.key . && mv 2/cluster.key other.key");
}

Test(security, with_a_key_the_cluster_works_and_no_data_crosses_a_link_in_the_clear)
{
    static const char *const settings[] = {STAY_DIRTY, KEYED};

    make_keys();
    for (int has_key = 0; has_key < 2; has_key++) {
        pid_t tap;

        rig_cluster(2, settings[has_key], SMALL_NODE, FILE_VOLUME("8M"));
        rig_require(rig_shell("tcpdump -L -i lo") == 0, "root, for tcpdump");
        rig_run("rm -f tap.log");
        tap = rig_background(
            "exec tcpdump -Z root --immediate-mode -U -i lo -w tap host %s 2>tap.log",
            rig_scratch()->host);
        AWAIT(rig_file_has("tap.log", "listening"));
        rig_run("qemu-io -f raw -c 'write -P 0x58 0 64k' 'nbd+unix:///vol?socket=a.sock' && "
                "deferctl -c defer.conf drain && deferctl -c defer.conf status");
        AWAIT(rig_shell("test $(stat -c %%s tap) -gt 131072") == 0);
        rig_stop_background(tap);
        cr_assert_eq(rig_shell("grep -qa -e XXXXXXXXXXXX -e DeferLnk -e dirty_bytes tap"), has_key);
        rig_write(rig_connect("a"), 0, 4 * MIB, 1);
        rig_kill("a");
        rig_expect(rig_connect("b"), 0, 4 * MIB, 1);
        rig_kill("bs");
    }
}

Test(security, a_link_is_tls_1_3_and_nothing_older)
{
    static const char call[] = "gnutls-cli %s -p %u --pskusername x --pskkey $(tr -d '\\n' "
                               "<cluster.key | sha256sum | cut -c-64) --priority "
                               "NORMAL:-VERS-ALL:+VERS-TLS1.%d:+ECDHE-PSK:+PSK </dev/null";

    make_keys();
    rig_cluster(1, KEYED, SMALL_NODE, FILE_VOLUME("1M"));
    rig_run(call, rig_scratch()->host, raw_node("a")->address.port, 3);
    rig_expect_output("(TLS1.3");
    rig_expect_output("(AES-128-GCM)"); /* though the caller prefers others */
    cr_assert_eq(rig_shell(call, rig_scratch()->host, raw_node("a")->address.port, 2), 1);
}

Test(security, a_wrong_key_is_refused_and_both_sides_say_so)
{
    make_keys();
    rig_configure(2, KEYED, SMALL_NODE, FILE_VOLUME("1M"));
    scratch_start(rig_scratch(), "s");
    rig_run("sed s/cluster.key/other.key/ defer.conf >x.conf");
    rig_background("exec deferd -c x.conf -n a >a.out 2>&1");
    AWAIT(rig_file_has("a.out", "server s refuses this node: one side has the wrong key"));
    AWAIT(rig_file_has("s.out", "refused a link from \"a\": one side has the wrong key"));
    cr_assert_not(rig_file_has("s.out", "a has joined"));
    cr_assert_eq(rig_shell("deferctl -c x.conf status"), 1);
    rig_expect_output("refuses deferctl: one side has the wrong key");
    cr_assert_eq(rig_shell("deferctl -c x.conf drain"), 1);
    rig_expect_output("wrong key");
}

Test(security, a_key_on_one_side_only_is_refused_and_both_sides_say_so)
{
    make_keys();
    rig_configure(2, KEYED, SMALL_NODE, FILE_VOLUME("1M"));
    rig_run("sed 's/key_file[^;]*;//' defer.conf >x.conf");
    scratch_start(rig_scratch(), "s");
    cr_assert_eq(rig_shell("deferd -c x.conf -n a"), 1);
    rig_expect_output("a has no key, and s takes only TLS");
    cr_assert(rig_file_has("s.out", "a has no key, and s takes only TLS"));
    cr_assert_eq(rig_shell("deferctl -c x.conf status"), 1);
    rig_expect_output("deferctl has no key");
    rig_kill("s");
    rig_background("exec nbdsrv -c x.conf >s.out 2>&1");
    scratch_start(rig_scratch(), "a");
    AWAIT(rig_file_has("a.out", "it speaks no TLS; give all nodes the same `key_file`"));
    cr_assert(rig_file_has("s.out", "the caller has a key, and s none"));
}

Test(security, a_key_that_is_open_to_all_or_short_or_missing_is_a_config_error)
{
    static const char *const calls[] = {"nbdsrv", "deferd -n a", "deferctl check",
                                        "deferctl status"};
    static const char *const faults[][2] = {
        {"chmod 644 cluster.key", "cluster.key: it is world-readable (mode 644); run `chmod 600`"},
        {"chmod 600 cluster.key; echo secret >cluster.key", "a key needs 16 bytes or more"},
        {"rm cluster.key", "defer.conf:1: cannot use cluster.key: No such file"},
        {"mkfifo cluster.key", "it is no file"},
    };

    make_keys();
    rig_configure(2, KEYED, SMALL_NODE, FILE_VOLUME("1M"));
    for (size_t i = 0; i < COUNT_OF(faults); i++) {
        rig_run("%s", faults[i][0]);
        for (size_t j = 0; j < COUNT_OF(calls); j++) {
            cr_assert_eq(rig_shell("%s -c defer.conf", calls[j]), 2);
            rig_expect_output(faults[i][1]);
        }
    }
}

Test(security, sockets_logs_and_state_are_private_whatever_the_umask)
{
    rig_configure(2, "", SMALL_NODE, FILE_VOLUME("1M"));
    rig_run("mkdir b; truncate -s 16M b/log; chmod 700 b; chmod 666 b/log");
    umask(0);
    rig_start_all();
    rig_run("find a b s ./*.sock vol.img -perm /077");
    cr_assert_str_empty(rig_output());
}

Test(security, a_node_whose_config_differs_says_in_what_and_does_not_join)
{
    static const char *const changes[][2] = {
        {"s/\"peer\"/\"client\"/", "volume vol: `logging` is \"client\" on a but \"peer\" on s"},
        {"s/\"disk\"/\"memory\"/", "volume vol: `flush` is \"memory\" on a but \"disk\" on s"},
        {"s/\"hints\"/\"none\"/", "`cooperation` is \"none\" on a but \"hints\" on s"},
        {"s/name = \"b\"/name = \"c\"/", "`clients` has other names, or another order, on a"},
        {"s/\"vol\"/\"other\"/", "a has a volume \"other\" that s lacks"},
    };

    rig_configure(2, "logging = \"peer\"; flush = \"disk\"; cooperation = \"hints\";", SMALL_NODE,
                  FILE_VOLUME("1M"));
    scratch_start(rig_scratch(), "s");
    for (size_t i = 0; i < COUNT_OF(changes); i++) {
        cr_assert_eq(rig_shell("sed '%s' defer.conf >x.conf; deferd -c x.conf -n a", changes[i][0]),
                     1);
        rig_expect_output(changes[i][1]);
    }
    cr_assert(rig_file_has("s.out", changes[0][1]) && !rig_file_has("s.out", "has joined"));
}

Test(security, clients_keep_their_writes_while_a_server_with_another_config_refuses_them)
{
    pid_t other;

    rig_cluster(2, STAY_DIRTY, SMALL_NODE, FILE_VOLUME("1M"));
    rig_write(rig_connect("a"), 0, 65536, 1);
    rig_kill("s");
    other = rig_background("sed 's/\"1s\"/\"2s\"/' defer.conf >x.conf; exec nbdsrv -c x.conf");
    AWAIT(rig_file_has("a.out", "`lease` is") && rig_file_has("b.out", "`lease` is"));
    rig_stop_background(other);
    scratch_start(rig_scratch(), "s");
    cr_assert_eq(scratch_wait(rig_scratch(), "a", 100), -1);
    rig_expect(rig_connect("b"), 0, 65536, 1);
}

/* NBD clients. */

static void start_with_psks(void)
{
    rig_run(
        "mkdir psk wrong; psktool -u alice -p psk/keys.psk && psktool -u bob -p psk/keys.psk && "
        "psktool -u alice -p wrong/keys.psk && chmod 600 psk/keys.psk");
    rig_cluster(2, "", WITH_PSK, TWO_VOLUMES);
}

Test(security, qemu_and_libnbd_get_in_with_a_pre_shared_key_and_not_without)
{
    static const char qemu[] =
        "qemu-io --object tls-creds-psk,id=t,endpoint=client,username=alice,dir=%s --image-opts "
        "driver=nbd,path=%s.sock,export=vol,tls-creds=t,tls-hostname=x -c 'write -P 5 1 3M' "
        "-c 'read -P 5 1 3M'";

    start_with_psks();
    rig_run("head -c 8M /dev/urandom >data");
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        const char *node = both_daemons[i];

        cr_assert_eq(rig_shell(qemu, "wrong", node), 1);
        AWAIT(rig_shell("grep 'NBD client (alice): its key or certificate is wrong' %s.out",
                        node) == 0);
        rig_run(qemu, "psk", node);
        cr_assert_null(strstr(rig_output(), "fail"), "%s", rig_output());
        rig_run("nbdcopy data " PSK_URI("bob", "vol") " && nbdcopy " PSK_URI(
                    "bob", "vol") " - | cmp - data",
                node, node);
        cr_assert_eq(rig_shell("qemu-img info 'nbd+unix:///vol?socket=%s.sock'", node), 1);
        rig_expect_output("this address takes only TLS");
    }
}

Test(security, a_volume_with_allow_is_seen_and_opened_only_by_those_identities)
{
    start_with_psks();
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        rig_run("nbdinfo --list " PSK_URI("alice", ""), both_daemons[i]);
        rig_expect_output("export=\"vault\"");
        rig_run("nbdinfo --list " PSK_URI("bob", ""), both_daemons[i]);
        cr_assert(strstr(rig_output(), "\"vol\"") && !strstr(rig_output(), "vault"));
        cr_assert_eq(rig_shell("nbdinfo " PSK_URI("bob", "vault"), both_daemons[i]), 1);
        rig_run("grep '(bob): volume vault' %s.out", both_daemons[i]);
    }
    rig_kill("abs");
    rig_cluster(2, "", SMALL_NODE, TWO_VOLUMES);
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        int descriptor = raw_greet(both_daemons[i]);

        cr_assert_eq(raw_option(descriptor, NBD_OPTION_STARTTLS, "", 0), NBD_REPLY_POLICY);
        cr_assert_eq(raw_option(descriptor, NBD_OPTION_GO, "\0\0\0\5vault\0\0", 11),
                     NBD_REPLY_POLICY);
        raw_put(descriptor, "IHAVEOPT\0\0\0\1\0\0\0\5vault", 21);
        cr_assert_eq(recv(descriptor, &(char){0}, 1, 0), 0);
        close(descriptor);
    }
}

static void make_certificate(const char *name, const char *authority, const char *purpose)
{
    rig_run(
        "mkdir -p x; cd x; n=%s; a=%s; certtool -p --key-type ecdsa --outfile $n.key && "
        "printf 'cn = %%s\\n%s\\n' $n >info && if [ $n = $a ]; then o=-s; else "
        "o=\"-c --load-ca-certificate $a.pem --load-ca-privkey $a.key\"; fi && "
        "certtool $o --load-privkey $n.key --template info --outfile $n.pem && mkdir $n && "
        "cp ca.pem $n/ca-cert.pem && cp $n.pem $n/client-cert.pem && cp $n.key $n/client-key.pem",
        name, authority, purpose);
}

static int visit_as(const char *name, const char *node, const char *volume)
{
    return rig_shell("nbdinfo 'nbds+unix:///%s?socket=%s.sock&tls-certificates=x/%s'", volume, node,
                     name);
}

Test(security, with_certificates_only_clients_that_the_ca_signed_get_in)
{
    make_certificate("ca", "ca", "ca\\ncert_signing_key");
    make_certificate("rogue", "rogue", "ca\\ncert_signing_key");
    make_certificate("server", "ca", "tls_www_server\\nsigning_key\\ndns_name = localhost");
    make_certificate("alice", "ca", "tls_www_client\\nsigning_key");
    make_certificate("bob", "ca", "tls_www_client\\nsigning_key");
    make_certificate("eve", "rogue", "tls_www_client\\nsigning_key");
    make_certificate(
        "old", "ca",
        "tls_www_client\\nactivation_date = \"2001-01-01\"\\nexpiration_date = \"2002-01-01\"");
    rig_run("mkdir x/none; cp x/ca.pem x/none/ca-cert.pem");
    rig_cluster(2, "", WITH_X509, TWO_VOLUMES);
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        const char *node = both_daemons[i];

        rig_run("qemu-io --object tls-creds-x509,id=t,endpoint=client,dir=x/alice --image-opts "
                "driver=nbd,path=%s.sock,export=vault,tls-creds=t,tls-hostname=localhost "
                "-c 'write -P 5 0 1M' -c 'read -P 5 0 1M'",
                node);
        cr_assert_eq(visit_as("bob", node, "vol"), 0, "%s", rig_output());
        cr_assert(visit_as("bob", node, "vault") && visit_as("eve", node, "vol") &&
                  visit_as("none", node, "vol") && visit_as("old", node, "vol") &&
                  visit_as("server", node, "vol"));
    }
    cr_assert_eq(rig_shell("cp x/bob.key x/server.key; deferctl -c defer.conf check"), 2);
    rig_expect_output("do not match");
    cr_assert_eq(rig_shell("chmod o+r x/server.key; nbdsrv -c defer.conf"), 2);
    rig_expect_output("x/server.key: it is world-readable");
}

Test(security, before_tls_no_option_works_and_text_behind_starttls_is_not_obeyed)
{
    static const char smuggled[] = "IHAVEOPT\0\0\0\5\0\0\0\0IHAVEOPT\0\0\0\3\0\0\0\0";
    static const uint32_t options[] = {NBD_OPTION_LIST,
                                       NBD_OPTION_INFO,
                                       NBD_OPTION_GO,
                                       NBD_OPTION_STRUCTURED_REPLY,
                                       NBD_OPTION_SET_META_CONTEXT,
                                       99};

    start_with_psks();
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        int descriptor = raw_greet(both_daemons[i]);
        char answer[1000];
        ssize_t length;

        for (size_t j = 0; j < COUNT_OF(options); j++)
            cr_assert_eq(raw_option(descriptor, options[j], GO_VOL), NBD_REPLY_TLS_REQUIRED);
        cr_assert_eq(raw_option(descriptor, NBD_OPTION_STARTTLS, "x", 1), NBD_REPLY_INVALID);
        raw_put(descriptor, smuggled, sizeof smuggled - 1);
        length = recv(descriptor, answer, sizeof answer, MSG_WAITALL);
        cr_assert(length >= NBD_OPTION_REPLY_BYTES && length < 2 * (ssize_t)NBD_OPTION_REPLY_BYTES);
        close(descriptor);
    }
}

Test(security, a_tls_session_that_ends_without_disc_leaves_nothing_running)
{
    start_with_psks();
    for (size_t i = 0; i < COUNT_OF(both_daemons); i++) {
        uint64_t before = rig_descriptor_count(both_daemons[i]);

        for (int round = 0; round < 50; round++) {
            struct nbd_handle *handle = rig_connect_with_psk(both_daemons[i], "bob");

            rig_write(handle, 0, 100000, 1);
            rig_disconnect(handle);
        }
        AWAIT(rig_descriptor_count(both_daemons[i]) <= before);
        AWAIT(rig_shell("grep -q 'State:.S' /proc/%d/status", rig_pid(both_daemons[i])) == 0);
    }
}
