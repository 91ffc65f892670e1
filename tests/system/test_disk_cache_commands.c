/* `deferctl cache drop` and `deferctl cache warm`. */
#include "tests/system/rig.h"

#define VOLUME_BYTES (8 * MIB)
#define OTHER_BYTES MIB
#define CACHE "deferctl -c defer.conf cache "

RIG_SUITE(disk_cache_commands);

static uint64_t used_bytes(const char *client)
{
    return rig_number(client, "disk_cache_used_bytes");
}

static void warm_both_volumes(const char *client)
{
    rig_warm(client);
    rig_run(CACHE "warm -n %s other", client);
    cr_assert_eq(used_bytes(client), VOLUME_BYTES + OTHER_BYTES);
}

static void start_warm(void)
{
    rig_make_expected(VOLUME_BYTES);
    rig_run("cp expected vol.img; head -c 1M /dev/urandom >other.img");
    rig_configure(2, STAY_WARM, TINY_NODE,
                  FILE_VOLUME("8M") ", { name = \"other\"; backing = \"other.img\"; }");
    rig_set_disk_cache("a", "a.cache", "32M");
    rig_set_disk_cache("b", "b.cache", "32M");
    rig_start_all();
    warm_both_volumes("a");
    warm_both_volumes("b");
}

static void await_index(const char *client)
{
    AWAIT(rig_number(client, "disk_cache_capacity_bytes") > 0 &&
          !rig_disk_cache_is(client, "loading"));
}

Test(disk_cache_commands, a_warm_takes_blocks_that_are_all_in_ram)
{
    rig_make_expected(MIB);
    rig_run("cp expected vol.img");
    rig_configure(2, STAY_WARM, TINY_NODE, FILE_VOLUME("1M"));
    rig_set_disk_cache("a", "later/a.cache", "32M");
    rig_run("touch later");
    rig_start_all();
    rig_compare("a");
    rig_run("rm later; mkdir later");
    await_index("a");
    rig_run(CACHE "warm -n a vol");
    cr_assert_eq(used_bytes("a"), MIB);
}

Test(disk_cache_commands, a_drop_empties_only_what_it_names_and_survives_a_crash)
{
    start_warm();
    rig_run(CACHE "drop -n a vol");
    rig_expect_output("a: emptied");
    cr_assert_eq(used_bytes("a"), OTHER_BYTES);
    rig_kill("a");
    rig_start_all();
    await_index("a");
    cr_assert_leq(used_bytes("a"), OTHER_BYTES);
    cr_assert_geq(rig_refill("a"), VOLUME_BYTES);
    rig_expect_warm_but_for("b", 0);

    rig_run(CACHE "drop other");
    cr_assert_eq(used_bytes("a"), VOLUME_BYTES);
    cr_assert_eq(used_bytes("b"), VOLUME_BYTES);
    rig_expect_warm_but_for("b", 0);

    rig_run(CACHE "drop -n b");
    cr_assert_eq(used_bytes("a"), VOLUME_BYTES);
    cr_assert_eq(used_bytes("b"), 0);

    rig_change("a", MIB, BLOCK_BYTES, 1);
    rig_run(CACHE "drop");
    cr_assert_leq(used_bytes("a"), BLOCK_BYTES); /* the write may have been destaged since */
    rig_compare("a");
    rig_compare("b");
}

Test(disk_cache_commands, a_drop_names_a_client_that_is_down_and_reaches_its_cache_too)
{
    start_warm();
    cr_assert_eq(rig_terminate("b"), 0);
    cr_assert_eq(rig_shell(CACHE "drop -n b"), 1);
    rig_expect_output("cannot empty the cache of b");
    cr_assert_eq(rig_shell(CACHE "drop"), 1);
    rig_expect_output("a: emptied");
    rig_expect_output("cannot empty the cache of b");
    rig_kill("s");
    rig_start_all();
    cr_assert_geq(rig_refill("b"), VOLUME_BYTES);
}

Test(disk_cache_commands, a_warm_reads_only_data_and_stops_when_the_cache_is_full)
{
    rig_run("truncate -s 32M expected; for at in 0 13 31; do "
            "dd if=/dev/urandom of=expected bs=1M seek=$at count=1 conv=notrunc; done; "
            "cp --sparse=always expected vol.img");
    rig_configure(2, STAY_WARM, TINY_NODE, FILE_VOLUME("32M"));
    rig_set_disk_cache("a", "a.cache", "16M");
    rig_start_all();
    rig_run(CACHE "warm -n a vol");
    rig_expect_output("a: read 3 MiB; the disk cache now has 3 MiB of the volume");
    cr_assert_eq(used_bytes("a"), 3 * MIB);
    rig_compare("a");

    rig_make_expected(32 * MIB);
    rig_run("nbdcopy expected 'nbd+unix:///vol?socket=s.sock'");
    rig_run(CACHE "warm -n a vol");
    rig_expect_output("no room for the rest");
    cr_assert_gt(used_bytes("a"), rig_number("a", "disk_cache_capacity_bytes") / 4 * 3);
    rig_compare("a");
}

Test(disk_cache_commands, a_call_that_cannot_work_says_why)
{
    static const struct {
        const char *arguments;
        int exit_code;
        const char *text;
    } calls[] = {
        {"", 2, "cache"},
        {"fill vol", 2, "takes `drop` or `warm`"},
        {"warm -n a", 2, "cache warm [-n NAME] VOLUME"},
        {"warm -n a typo", 2, "no volume \"typo\""},
        {"drop typo", 2, "no volume \"typo\""},
        {"drop vol vol", 2, "cache"},
        {"warm -n z vol", 2, "\"z\""},
        {"drop -n s", 2, "\"s\""},
        {"warm vol", 2, "-n"},
        {"warm -n a vol", 1, "it has no `disk_cache`"},
        {"warm -n b vol", 1, "b: no answer"},
        {"drop -n a", 0, "a: emptied"},
    };

    rig_cluster(2, STAY_WARM, TINY_NODE, FILE_VOLUME("1M"));
    cr_assert_eq(rig_terminate("b"), 0);
    rig_write(rig_connect("a"), 0, BLOCK_BYTES, 1);
    for (size_t i = 0; i < COUNT_OF(calls); i++) {
        cr_expect_eq(rig_shell(CACHE "%s", calls[i].arguments), calls[i].exit_code, "`%s`: %s",
                     calls[i].arguments, rig_output());
        rig_expect_output(calls[i].text);
    }
    rig_expect(rig_connect("a"), 0, BLOCK_BYTES, 1);
}
