#include "tests/upgrade/cluster.h"

#include <stdio.h>
#include <unistd.h>

static struct {
    struct cluster_plan plan;
    char release_bin_folder[PATH_MAX];
    char nodes[SCRATCH_NODES_MAX + 1];
    uint8_t store[VOLUME_BYTES];
} cluster;

void cluster_create(void)
{
    const char *release = getenv("UPGRADE_RELEASE");

    rig_create();
    cr_assert(release && release[0] == '/', "run these with `make test-upgrade`");
    snprintf(cluster.release_bin_folder, sizeof cluster.release_bin_folder, "%s/build/bin",
             release);
}

static void describe_volume(char *text, size_t capacity, bool has_standby)
{
    char backing[32] = "vol.img";

    if (cluster.plan.is_on_ceph) {
        /* Only scripts/with-ceph creates osd.pid, so the tests never use a real Ceph cluster. */
        rig_require(HAVE_LIBRBD && rig_shell("test -e \"${CEPH_CONF%%/*}/osd.pid\"") == 0,
                    "librbd and scripts/with-ceph; run `scripts/setup ceph`");
        snprintf(backing, sizeof backing, "rbd:rbd/test%d", getpid());
    }
    snprintf(text, capacity, "{ name = \"vol\"; backing = \"%s\"; size = \"%uM\"; %s }", backing,
             (unsigned)(VOLUME_BYTES / MIB), has_standby ? "standby = \"t\";" : "");
}

void cluster_configure(const struct cluster_plan *plan)
{
    static const char *const modes[] = {
        [MODE_PEER] = "logging = \"peer\";",
        [MODE_SERVER] = "logging = \"server\";",
        [MODE_CLIENT] = "logging = \"client\";",
        [MODE_PARITY] = "logging = \"client\"; protection = \"parity\";",
        [MODE_UNPROTECTED] = "logging = \"client\"; protection = \"none\";",
        [MODE_MEMORY] = "logging = \"peer\"; flush = \"memory\";",
    };
    bool has_standby = plan->is_on_ceph && plan->mode != MODE_SERVER;
    const struct conf *conf = &rig_scratch()->conf;
    char settings[256], volume[256];

    cluster.plan = *plan;
    describe_volume(volume, sizeof volume, has_standby);
    /*
     * A shorter lease could expire on a busy machine, and the takeover would destage the dirty
     * data.
     */
    snprintf(settings, sizeof settings, "lease = \"3s\"; log_interval = \"1h\"; %s %s",
             modes[plan->mode], plan->has_tls ? "key_file = \"cluster.key\";" : "");
    if (plan->has_tls)
        rig_run("'%s/deferctl' init first && mv first/cluster.key .", cluster.release_bin_folder);
    rig_configure_plan(&(struct scratch_plan){plan->mode == MODE_PARITY ? 3 : 2, settings,
                                              "cache = \"8M\"; log_size = \"32M\";", volume,
                                              has_standby});
    for (size_t i = 0; i < conf_node_count(conf); i++) {
        cluster.nodes[i] = conf_node(conf, i)->name[0];
        rig_scratch()->is_away[i] = true;
    }
}

const char *cluster_nodes(void)
{
    return cluster.nodes;
}

const char *cluster_clients(void)
{
    return strchr(cluster.nodes, 'a');
}

const char *build_name(enum build build)
{
    return build == RELEASE ? "the release" : "the current build";
}

const char *build_bin_folder(enum build build)
{
    return build == RELEASE ? cluster.release_bin_folder : rig_scratch()->bin_folder;
}

int cluster_ctl(enum build build, const char *arguments)
{
    return rig_shell("'%s/deferctl' -c defer.conf %s", build_bin_folder(build), arguments);
}

void cluster_start(const char *nodes, enum build build)
{
    struct scratch *scratch = rig_scratch();

    for (; *nodes; nodes++) {
        cr_assert_eq(rig_pid(NODE(*nodes)), 0, "%c is running", *nodes);
        scratch->node_bin_folders[scratch_index(scratch, NODE(*nodes))] = build_bin_folder(build);
        scratch_start(scratch, NODE(*nodes));
    }
}

void cluster_start_all(enum build build)
{
    cluster_start("s", build);
    cluster_start(cluster_clients(), build);
    /* Start t only once s has the image, or the two would race for it. */
    if (strchr(cluster.nodes, 't')) {
        AWAIT(rig_volume_has("vol", "server", "s"));
        cluster_start("t", build);
    }
    rig_start_all();
    AWAIT(cluster_is_healthy());
    cluster_expect_running(cluster.nodes, build);
}

bool cluster_is_healthy(void)
{
    for (const char *node = cluster.nodes; *node; node++) {
        if (rig_pid(NODE(*node)) && scratch_wait(rig_scratch(), NODE(*node), 0) >= 0) {
            rig_run("tail -n 5 %c.out", *node);
            cr_assert_fail("%c has exited:\n%s", *node, rig_output());
        }
    }
    return cluster_ctl(CURRENT, "status") == 0 && cluster_ctl(RELEASE, "status") == 0;
}

void cluster_expect_running(const char *nodes, enum build build)
{
    for (; *nodes; nodes++)
        cr_assert_eq(rig_shell("test /proc/%d/exe -ef '%s/%s'", rig_pid(NODE(*nodes)),
                               build_bin_folder(build),
                               strchr(cluster_clients(), *nodes) ? "deferd" : "nbdsrv"),
                     0, "%c does not run %s", *nodes, build_name(build));
}

const uint8_t *cluster_read_store(void)
{
    FILE *file;

    if (cluster.plan.is_on_ceph)
        rig_run("rm -f vol.img; rbd export --no-progress test%d vol.img", getpid());
    file = fopen(scratch_path(rig_scratch(), "vol.img").text, "re");
    cr_assert_not_null(file);
    cr_assert_eq(fread(cluster.store, VOLUME_BYTES, 1, file), 1);
    fclose(file);
    return cluster.store;
}
