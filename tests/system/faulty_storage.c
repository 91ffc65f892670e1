#include "tests/system/faulty_storage.h"

#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mount.h>
#include <unistd.h>

static pid_t disk_processes[2];

static void unmount(const char *folder)
{
    umount2(scratch_path(rig_scratch(), folder).text, MNT_DETACH);
}

void faulty_destroy(void)
{
    /* Stop the disk first, because a daemon that is blocked on it cannot be killed. */
    for (size_t i = 0; i < COUNT_OF(disk_processes); i++)
        rig_stop_background(disk_processes[i]);
    unmount("fuse");
    unmount("small");
    rig_destroy();
}

void faulty_add_metrics(void)
{
    rig_run(
        "sed -i 's/nbd = \"unix:\\(.\\).sock\";/& metrics = \"unix:\\1.metrics\";/' defer.conf");
    rig_reload();
}

static void record(int number)
{
    const struct conf *conf = &rig_scratch()->conf;

    for (size_t i = 0; i < conf_node_count(conf); i++)
        rig_shell("mkdir -p scrapes; node=%s; curl -sf -m 20 --noproxy '*' --unix-socket "
                  "$node.metrics http://localhost/metrics >scrapes/%d.$node",
                  conf_node(conf, i)->name, number);
}

void faulty_start_all(void)
{
    rig_start_all();
    AWAIT(faulty_status_says(0, ""));
    record(0);
}

void faulty_cluster(size_t client_count, const char *cluster, const char *volumes)
{
    rig_configure(client_count, cluster, SMALL_NODE, volumes);
    faulty_add_metrics();
    faulty_start_all();
}

bool faulty_status_says(int exit_code, const char *text)
{
    return rig_shell("deferctl -c defer.conf status") == exit_code && strstr(rig_output(), text);
}

bool faulty_health_is(const char *node, enum health_kind kind, const char *state)
{
    json_t *cluster = cluster_status_collect(&rig_scratch()->admin, NULL);
    bool is_so = status_json_is(
        status_json_find_health(status_json_find(cluster, "nodes", node), kind, NULL), state);

    json_decref(cluster);
    return is_so;
}

void faulty_expect_alert(const char *alert)
{
    char script[PATH_MAX];

    rig_require(realpath("tests/system/check-alert", script) &&
                    rig_shell("promtool --version") == 0,
                "promtool and the source; run it through `make test`");
    for (int number = 1; number <= 3; number++)
        record(number);
    rig_run("'%s' %s scrapes", script, alert);
}

static void unshare_mounts(void)
{
    rig_require(unshare(CLONE_NEWNS) == 0 && mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0,
                "root, for a disk that misbehaves");
    /* Reopen the scratch folder, because its descriptor refers to the previous mount namespace. */
    cr_assert_eq(
        dup2(open(rig_scratch()->folder, O_PATH | O_DIRECTORY), rig_scratch()->folder_descriptor),
        rig_scratch()->folder_descriptor);
}

pid_t faulty_disk(const char *path, const char *size)
{
    rig_require(access("/dev/fuse", W_OK) == 0, "/dev/fuse, for a disk that misbehaves");
    unshare_mounts();
    disk_processes[0] = rig_background(
        "exec nbdkit -f -U disk.sock -P disk.pid --filter=error --filter=rate memory %s "
        "error-pwrite=ENOSPC error-pwrite-rate=1 error-pwrite-file=$PWD/full error-pread-rate=1 "
        "error-pread-file=$PWD/unreadable rate-file=$PWD/rate burstiness=0.01",
        size);
    AWAIT(rig_file_has("disk.pid", "\n"));
    faulty_plug_disk();
    rig_run("mkdir -p \"$(dirname %s)\" && ln -s \"$PWD/fuse/disk\" %s", path, path);
    return disk_processes[0];
}

void faulty_stop(pid_t pid)
{
    cr_assert_eq(kill(pid, SIGSTOP), 0);
    AWAIT(rig_shell("grep -q '^State:.[^TZ]' /proc/%d/task/*/status", pid) == 1);
}

void faulty_stop_by_file(const char *pid_file)
{
    long pid;

    rig_run("cat %s", pid_file);
    pid = strtol(rig_output(), NULL, 10);
    cr_assert_gt(pid, 0);
    faulty_stop((pid_t)pid);
}

void faulty_pull_disk(void)
{
    rig_stop_background(disk_processes[1]);
    disk_processes[1] = 0;
}

void faulty_plug_disk(void)
{
    unmount("fuse");
    disk_processes[1] = rig_background(
        "mkdir -p fuse; rm -f fuse.pid; exec nbdfuse -P fuse.pid fuse/disk --unix disk.sock");
    AWAIT(rig_shell("test -e fuse.pid -a -e fuse/disk") == 0);
}

void faulty_small_disk(const char *size)
{
    unshare_mounts();
    rig_run("mkdir small && mount -t tmpfs -o size=%s small small", size);
}
