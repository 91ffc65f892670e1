#include "tests/upgrade/workload.h"

#include "ctl/drill/load.h"

#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

enum {
    CLIENTS_MAX = 3,
    FLUSH_EVERY = 30,
    ROUND_WRITES = 100,
};

/* The first half of the volume takes the data that stays dirty, and the second the running load. */
#define HALF_BYTES (VOLUME_BYTES / 2)
#define RANGE_BYTES (HALF_BYTES / CLIENTS_MAX)

#define EACH_LOAD(load)                                                                            \
    for (struct load * (load) = workload.loads; (load) < workload.loads + CLIENTS_MAX; (load)++)   \
        if ((load)->handle)

static struct {
    struct oracle oracle;
    struct load loads[CLIENTS_MAX];
    pid_t qemus[CLIENTS_MAX];
    uint32_t last_writer;
    uint64_t round;
} workload;

static char client_of(const struct load *load)
{
    return (char)('a' + (load - workload.loads));
}

static void move_load(struct load *load, uint64_t half)
{
    uint64_t range = (uint64_t)(load - workload.loads) + workload.round;

    load->start = half * HALF_BYTES + range % strlen(cluster_clients()) * RANGE_BYTES;
}

void workload_connect(const char *client)
{
    struct load *load = &workload.loads[client[0] - 'a'];
    char name[16];

    snprintf(name, sizeof name, "vm-%s.pid", client);
    scratch_remove(rig_scratch(), name);
    /*
     * qemu-nbd changes directory after it starts, so its socket paths must be absolute. Going
     * through /proc keeps them short.
     */
    workload.qemus[client[0] - 'a'] =
        rig_background("node=%s folder=/proc/%d/fd/%d; rm -f vm-$node.sock; exec qemu-nbd "
                       "-k $folder/vm-$node.sock --pid-file vm-$node.pid --image-opts driver=nbd,"
                       "server.type=unix,server.path=$folder/$node.sock,export=vol,"
                       "reconnect-delay=120",
                       client, getpid(), rig_scratch()->folder_descriptor);
    AWAIT(rig_file_has(name, "\n"));
    workload.last_writer++;
    *load = (struct load){.oracle = &workload.oracle,
                          .handle = nbd_create(),
                          .writer = workload.last_writer,
                          .span_bytes = RANGE_BYTES,
                          .random_state = workload.last_writer,
                          .flush_every = FLUSH_EVERY};
    move_load(load, 1);
    snprintf(name, sizeof name, "vm-%s.sock", client);
    cr_assert_eq(nbd_connect_unix(load->handle, scratch_path(rig_scratch(), name).text), 0, "%s",
                 nbd_get_error());
}

void workload_disconnect(const char *client)
{
    rig_stop_background(workload.qemus[client[0] - 'a']);
    load_close(&workload.loads[client[0] - 'a']);
}

void workload_begin(void)
{
    oracle_init(&workload.oracle, VOLUME_BYTES, LOAD_CELL_BYTES);
    for (const char *client = cluster_clients(); *client; client++)
        workload_connect(NODE(*client));
}

void workload_end(void)
{
    EACH_LOAD (load)
        load_close(load);
    oracle_free(&workload.oracle);
}

void workload_turn(void)
{
    EACH_LOAD (load) {
        for (int count = 0; count < LOAD_DEPTH; count++)
            load_turn(load, 0);
        if (load->error_count > 0)
            cr_assert_fail("a request through %c has failed", client_of(load));
    }
}

static bool are_all_acknowledged(void)
{
    bool are_acknowledged = true;

    EACH_LOAD (load)
        are_acknowledged &= load->writes_left == 0 && load->in_flight_count == 0;
    return are_acknowledged;
}

/* Returns with nothing in flight. */
static void write_and_rest(uint64_t count)
{
    EACH_LOAD (load)
        load->writes_left = count;
    AWAIT_UNDER_LOAD(are_all_acknowledged());
}

static void resume(void)
{
    EACH_LOAD (load) {
        move_load(load, 1);
        load->writes_left = UINT64_MAX;
    }
    workload_turn();
}

void workload_make_dirty(void)
{
    workload.round++;
    EACH_LOAD (load)
        move_load(load, 0);
    write_and_rest(ROUND_WRITES);
    /* A client whose keeper has only just come back may still be writing through. */
    EACH_LOAD (load)
        AWAIT(rig_number(NODE(client_of(load)), "dirty_bytes") > 0 ||
              (write_and_rest(ROUND_WRITES), false));
    resume();
}

static void read_through(struct load *load, uint64_t offset)
{
    static uint8_t bytes[MIB];
    struct oracle_read read;
    struct failure failure;

    oracle_send_read(&workload.oracle, &read, offset, sizeof bytes);
    cr_assert_eq(nbd_pread(load->handle, bytes, sizeof bytes, offset, 0), 0,
                 "a read through %c has failed: %s", client_of(load), nbd_get_error());
    cr_assert(oracle_end_read(&workload.oracle, &read, bytes, &failure), "through %c, %s",
              client_of(load), failure.text);
}

void workload_check(void)
{
    write_and_rest(ROUND_WRITES);
    EACH_LOAD (load) {
        for (uint64_t offset = 0; offset < VOLUME_BYTES; offset += MIB)
            read_through(load, offset);
    }
}

void workload_audit(enum build build)
{
    struct oracle_audit audit;
    struct failure failure;

    write_and_rest(0);
    cr_assert_eq(cluster_ctl(build, "drain"), 0, "with deferctl of %s: %s", build_name(build),
                 rig_output());
    cr_assert(oracle_audit(&workload.oracle, cluster_read_store(), &audit, &failure),
              "on the store, %s", failure.text);
    cr_assert(audit.checked > 0 && audit.lost == 0, "%" PRIu64 " of %" PRIu64 " writes are lost",
              audit.lost, audit.checked);
}
