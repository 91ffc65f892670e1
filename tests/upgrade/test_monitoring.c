/*
 * The current build has every status JSON field and metric of a release. tests/kernel/upgrade
 * checks those of devices.
 */
#include "tests/upgrade/facts.h"

#include <stdio.h>

UPGRADE_SUITE(monitoring);

/* Each node serves its metrics on this port plus its letter. */
#define METRICS_PORT 9800

static void start_with_dirty_data(enum build build)
{
    struct nbd_handle *handle;

    rig_run("rm -rf s a b vol.img");
    cluster_configure(&(struct cluster_plan){0});
    for (const char *node = cluster_nodes(); *node; node++)
        rig_run("sed -i 's/\"unix:%c.sock\";/& metrics = \"%s:%d\";/' defer.conf", *node,
                rig_scratch()->host, METRICS_PORT + *node);
    rig_reload();
    cluster_start_all(build);
    handle = rig_connect("a");
    rig_write(handle, 0, 64 * KIB, 1);
    cr_assert_eq(nbd_flush(handle, 0), 0);
    rig_disconnect(handle);
}

static void add_status(enum build build, const char *title)
{
    facts_add("%s exits with %d", title, cluster_ctl(build, "status --json 2>/dev/null"));
    facts_add_json(title, rig_output());
}

static void gather_status(enum build build)
{
    start_with_dirty_data(build);
    add_status(build, "healthy status");
    rig_kill("ab");
    AWAIT(rig_volume_is("blocked"));
    add_status(build, "status without clients");
    rig_kill("s");
    add_status(build, "status without nodes");
}

Test(monitoring, every_status_field_is_there_with_its_type)
{
    facts_compare(gather_status, "healthy status.nodes[a].counters.log_bytes is an integer");
}

/* Parses a line such as `name{label="value",label="value"} 7`. No value here has a comma. */
static void add_sample(char node, const char *sample)
{
    int name_length = (int)strcspn(sample, "{ ");

    facts_add("%c has %.*s", node, name_length, sample);
    for (const char *label = sample + name_length; *label == '{' || *label == ',';) {
        int length = (int)strcspn(++label, ",}");
        bool is_version = strncmp(label, "version=", strlen("version=")) == 0;

        facts_add("%c has %.*s with %.*s", node, name_length, sample,
                  is_version ? (int)strlen("version") : length, label);
        label += length;
    }
}

static void gather_metrics(enum build build)
{
    start_with_dirty_data(build);
    for (const char *node = cluster_nodes(); *node; node++) {
        json_t *line, *lines = facts_read_lines("curl -sf --noproxy '*' http://%s:%d/metrics",
                                                rig_scratch()->host, METRICS_PORT + *node);
        size_t i;

        json_array_foreach (lines, i, line) {
            const char *text = json_string_value(line);

            if (strncmp(text, "# TYPE ", strlen("# TYPE ")) == 0)
                facts_add("%c says %s", *node, text);
            else if (text[0] != '#')
                add_sample(*node, text);
        }
        json_decref(lines);
    }
    rig_kill(cluster_nodes());
}

Test(monitoring, every_metric_is_there_with_its_type_and_labels)
{
    facts_compare(gather_metrics, "a has defer_request_bytes_total with command=\"write\"");
}
