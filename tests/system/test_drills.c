/* Every scenario of `deferctl drill`, in every logging mode and flush rule. */
#include "tests/system/rig.h"

RIG_SUITE(drills);

static void run_drills(const char *logging, const char *flush)
{
    static const char *const scenarios[] = {
        "kill-writer",      "lose-host",  "kill-keeper", "kill-server", "kill-all", "pause-writer",
        "kill-in-recovery", "damage-log", "parity",      "cold-start",  "fence",
    };

    /* Each has a command of its own, as all together can exceed the time limit for one. */
    for (size_t i = 0; i < COUNT_OF(scenarios); i++) {
        const char *scenario = scenarios[i];
        json_t *results, *drill;
        bool may_lose = strcmp(scenario, "kill-all") == 0 || strcmp(scenario, "damage-log") == 0 ||
                        (strcmp(scenario, "lose-host") == 0 && strcmp(logging, "client") == 0);

        rig_run("deferctl drill --logging %s --flush %s --dir . --json %s", logging, flush,
                scenario);
        results = json_loads(rig_output(), 0, NULL);
        cr_assert_eq(json_unpack(results, "{s[o!]}", "drills", &drill), 0, "%s", rig_output());
        cr_expect_str_eq(status_json_text(drill, "scenario"), scenario);
        cr_expect(json_is_true(json_object_get(drill, "passed")));
        cr_expect_geq(status_json_number(drill, "writes_checked"), 1000);
        cr_expect(may_lose || status_json_number(drill, "writes_lost") == 0, "%s", scenario);
        json_decref(results);
    }
    rig_run("! ls -d defer-*");
}

Test(drills, cold_start_reports_how_much_it_read_from_the_disk_cache)
{
    rig_run("deferctl drill --dir . cold-start");
    rig_expect_output("a is killed with 32 MiB in its disk cache");
    rig_expect_output(" MiB of the 32 MiB from its disk cache");
}

/* The drill runs the daemons that are beside deferctl, so a script can stand in for deferd. */
Test(drills, cold_start_fails_if_the_disk_cache_does_not_outlast_the_restart)
{
    rig_run("mkdir bin && cp \"$(command -v deferctl)\" bin && ln -s \"$(command -v nbdsrv)\" bin");
    rig_run("printf '#!/bin/sh\\nrm -f \"$4/cache\"; exec deferd \"$@\"\\n' >bin/deferd");
    cr_assert_eq(rig_shell("chmod +x bin/deferd; bin/deferctl drill --dir . cold-start"), 1);
    rig_expect_output("FAILED: a has started cold");
}

Test(drills, peer_logging_with_disk_flushes)
{
    run_drills("peer", "disk");
}

Test(drills, client_logging_with_disk_flushes)
{
    run_drills("client", "disk");
}

Test(drills, server_logging_with_disk_flushes)
{
    run_drills("server", "disk");
}

Test(drills, peer_logging_with_memory_flushes)
{
    run_drills("peer", "memory");
}

Test(drills, client_logging_with_memory_flushes)
{
    run_drills("client", "memory");
}

Test(drills, server_logging_with_memory_flushes)
{
    run_drills("server", "memory");
}
