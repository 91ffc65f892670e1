/* Resync of many streams to another node at once. */
#include "tests/system/rig.h"

#include <signal.h>
#include <stdio.h>

RIG_SUITE(resync);

static void start(size_t volume_count, const char *cluster, const char *node)
{
    char volumes[8192];
    size_t length = 0;

    for (size_t i = 0; i < volume_count; i++)
        length +=
            (size_t)snprintf(volumes + length, sizeof volumes - length,
                             "{ name = \"v%zu\"; backing = \"v%zu\"; size = \"8M\"; },", i, i);
    rig_configure(2, cluster, node, volumes);
    /* Use Unix sockets, because TCP's buffers would grow and absorb much of the data. */
    rig_run("sed -i 's/name = \"\\(.\\)\"; address = \"[^\"]*/name = \"\\1\"; address = "
            "\"unix:\\1.link/' defer.conf");
    rig_reload();
    rig_start_all();
}

static struct nbd_handle *connect_to(const char *node, size_t volume)
{
    char name[16];

    snprintf(name, sizeof name, "v%zu", volume);
    return rig_connect_to(node, name);
}

static void make_dirty(size_t volume_count, size_t bytes)
{
    for (size_t i = 0; i < volume_count; i++) {
        struct nbd_handle *handle = connect_to("a", i);

        for (size_t at = 0; at < bytes; at += 256 * KIB)
            rig_write(handle, at, 256 * KIB, 1);
        cr_assert_eq(nbd_flush(handle, 0), 0);
        rig_disconnect(handle);
    }
    cr_assert_eq(rig_number("a", "dirty_bytes"), volume_count * bytes);
}

Test(resync, a_repair_source_of_many_streams_keeps_the_ram_promise_while_the_primary_is_paused)
{
    start(64, "log_interval = \"1h\"; logging = \"client\";",
          "cache = \"128M\"; log_size = \"1G\";");
    make_dirty(64, 4 * MIB);
    rig_kill("a");
    /* Restart a with a small cache. The large one served only to speed up the writes. */
    rig_run("sed -i '/a.log/s/cache = \"128M\"/cache = \"8M\"/' defer.conf");
    rig_reload();
    scratch_start(rig_scratch(), "a");
    AWAIT(rig_number("b", "log_used_bytes") > 0);
    scratch_signal(rig_scratch(), "b", SIGSTOP);
    AWAIT(rig_shell("deferctl -c defer.conf status | grep 'client b .* is down'") == 0);
    scratch_signal(rig_scratch(), "b", SIGCONT);
    rig_expect_bounded("a");
}
