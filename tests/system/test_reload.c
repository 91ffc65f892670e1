/* `deferctl reload`, and nodes that run another config than the rest. */
#include "tests/system/faulty_storage.h"

#include <signal.h>

#define ADD_VOLUME                                                                                 \
    "sed -i 's/^volumes = (/& { name = \"new\"; backing = \"new.img\"; size = \"1M\"; },/' "

FAULTY_SUITE(reload);

Test(reload, every_node_answers_and_then_has_the_new_volume)
{
    faulty_cluster(2, SHORT_LEASE, FILE_VOLUME("1M"));
    rig_run(ADD_VOLUME "defer.conf");
    cr_assert(faulty_status_says(1, "warning: a: it runs a config with other nodes, volumes"));
    rig_run("deferctl -c defer.conf reload");
    cr_assert_str_eq(rig_output(), "s: reloaded, with 2 clients and 2 volumes\n"
                                   "a: reloaded, with 2 clients and 2 volumes\n"
                                   "b: reloaded, with 2 clients and 2 volumes\n");
    rig_write(rig_connect_to("a", "new"), 0, BLOCK_BYTES, 1);
    AWAIT(faulty_status_says(0, "new"));
    cr_assert_null(strstr(rig_output(), "warning"), "%s", rig_output());
}

Test(reload, a_node_that_refuses_the_config_is_flagged_until_it_takes_one)
{
    faulty_cluster(2, SHORT_LEASE, FILE_VOLUME("1M"));
    rig_run(ADD_VOLUME "defer.conf; cp defer.conf good.conf; "
                       "sed -i '/a.log/s/cache = \"8M\"/cache = \"9M\"/' defer.conf");
    for (const char *node = "sab"; *node; node++)
        scratch_signal(rig_scratch(), (char[]){*node, '\0'}, SIGHUP);
    AWAIT(rig_file_has("s.out", "reloaded") && rig_file_has("b.out", "reloaded"));
    AWAIT(faulty_status_says(1,
                             "warning: a: refused the new config, and keeps the old one: `cache`"));
    faulty_expect_alert("DeferConfigRefused");
    faulty_expect_alert("DeferConfigDiffers");
    cr_assert_eq(rig_shell("deferctl -c defer.conf reload"), 1);
    rig_expect_output("a: refused the new config, and keeps the old one: `cache` of node a");
    rig_expect_output("b: reloaded");
    rig_run("cp good.conf defer.conf; deferctl -c defer.conf reload -n a");
    cr_assert_str_eq(rig_output(), "a: reloaded, with 2 clients and 2 volumes\n");
    AWAIT(faulty_status_says(0, "new"));
}

Test(reload, a_syntax_error_a_wrong_call_and_a_node_that_is_down_all_fail)
{
    faulty_cluster(2, SHORT_LEASE, FILE_VOLUME("1M"));
    rig_run("cp defer.conf good.conf; echo 'oops' >>defer.conf");
    cr_assert_eq(rig_shell("deferctl -c defer.conf reload --client -n a -l warning"), 2);
    cr_assert_eq(rig_shell("deferctl -c good.conf reload --server"), 1);
    rig_expect_output("s: refused the new config, and keeps the old one: defer.conf:");
    rig_run("cp good.conf defer.conf");
    cr_assert_eq(rig_shell("deferctl -c defer.conf reload -n nobody"), 2);
    cr_assert_eq(rig_shell("deferctl -c defer.conf reload --client -n s"), 2);
    cr_assert_eq(rig_shell("deferctl -c defer.conf reload --client --server"), 2);
    rig_kill("b");
    cr_assert_eq(rig_shell("deferctl -c defer.conf reload"), 1);
    rig_expect_output("a: reloaded");
    rig_expect_output("b: not reloaded, as there is no answer");
}

Test(reload, a_raised_size_is_not_applied_until_the_store_has_grown)
{
    faulty_cluster(2, SHORT_LEASE, FILE_VOLUME("1M"));
    rig_run("sed -i 's/size = \"1M\"/size = \"2M\"/' defer.conf");
    scratch_signal(rig_scratch(), "s", SIGHUP);
    AWAIT(rig_file_has("s.out", "did not apply this: `size` of volume vol is 2 MiB now, but its "
                                "backing store has 1 MiB; enlarge the store itself"));
    cr_assert(faulty_status_says(0, "warning: s: its last reload did not apply this: `size`"));
    cr_assert_eq(rig_shell("deferctl -c defer.conf reload"), 1);
    rig_expect_output("truncate -s");
    rig_run("truncate -s 2M vol.img; deferctl -c defer.conf reload");
    AWAIT(faulty_status_says(0, "2 MiB"));
    cr_assert_null(strstr(rig_output(), "warning"), "%s", rig_output());
}

Test(reload, a_replaced_key_is_not_applied_and_each_node_says_how_to_apply_it)
{
    rig_run("umask 077; echo 0123456789abcdef0123 >key; cp -p key old.key");
    faulty_cluster(2, SHORT_LEASE "key_file = \"key\";", FILE_VOLUME("1M"));
    rig_run("deferctl -c defer.conf reload; echo fedcba9876543210fedc >key");
    scratch_signal(rig_scratch(), "a", SIGHUP);
    AWAIT(rig_file_has("a.out", "did not apply this: key holds a new key, and this node keeps the "
                                "old one; to change the key, first reload all nodes with"));
    cr_assert_eq(rig_shell("deferctl -c defer.conf reload"), 1);
    rig_expect_output("All nodes must get a new key as `second_key_file` first");
    cr_assert_eq(rig_shell("sed s/\\\"key\\\"/\\\"old.key\\\"/ defer.conf >old.conf; "
                           "deferctl -c old.conf reload"),
                 1);
    rig_expect_output("b: reloaded, with 2 clients and 1 volumes, but did not apply this: key");
}

Test(reload, a_setting_that_may_differ_gives_only_a_warning)
{
    faulty_cluster(2, SHORT_LEASE, FILE_VOLUME("1M"));
    rig_run("sed -i 's/^cluster = {/& io_timeout = \"1m\";/' defer.conf");
    cr_assert(faulty_status_says(0, "warning: b: its config differs from this one"), "%s",
              rig_output());
}
