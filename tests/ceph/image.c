#include "tests/ceph/image.h"

#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

enum {
    CLIENTS = 3
};

static struct oracle oracle;
static struct load loads[CLIENTS];

void image_begin(void)
{
    char name[32];

    cr_assert_not_null(getenv("CEPH_CONF"), "run these with `make test-ceph`");
    snprintf(name, sizeof name, "test%d", getpid());
    setenv("IMAGE", name, 1);
    oracle_init(&oracle, IMAGE_BYTES, LOAD_CELL_BYTES);
    rig_create();
}

void image_end(void)
{
    for (size_t i = 0; i < CLIENTS; i++)
        load_close(&loads[i]);
    rig_destroy();
    oracle_free(&oracle);
}

void image_configure(const char *cluster, const char *keys)
{
    char volumes[512];

    snprintf(volumes, sizeof volumes,
             "{ name = \"vol\"; backing = \"rbd:rbd/%s\"; %s },"
             "{ name = \"file\"; backing = \"file.img\"; size = \"4M\"; }",
             getenv("IMAGE"), keys);
    rig_configure_plan(&(struct scratch_plan){CLIENTS, cluster, SMALL_NODE, volumes, true});
    rig_run("sed -i 's/name = \"[st]\";/& ceph_user = \"defer\";/' defer.conf");
    rig_reload();
}

void image_export(void)
{
    rig_run("rm -f vol.img; rbd export --no-progress $IMAGE vol.img");
}

bool image_is_served_by(const char *server)
{
    return rig_volume_has("vol", "server", server);
}

struct load *image_load(const char *client)
{
    size_t number = (size_t)(client[0] - 'a');
    struct failure failure;

    loads[number] = (struct load){.oracle = &oracle,
                                  .handle = scratch_connect(rig_scratch(), client, "vol", &failure),
                                  .writer = (uint32_t)number + 1,
                                  .start = number * IMAGE_BYTES / 4,
                                  .span_bytes = IMAGE_BYTES / 4,
                                  .random_state = number + 1,
                                  .flush_every = 50};
    cr_assert_not_null(loads[number].handle, "%s", failure.text);
    return &loads[number];
}

/*
 * Advances each load. Returns whether all have reached their goals of acknowledged writes or, if
 * `goals` is NULL, have nothing in flight.
 */
static bool turn(const uint64_t *goals)
{
    bool are_done = true;

    for (size_t i = 0; i < CLIENTS; i++) {
        if (!loads[i].handle)
            continue;
        for (int count = 0; count < 20; count++)
            load_turn(&loads[i], 0);
        cr_assert_eq(loads[i].error_count, 0, "a request through %c has failed", (char)('a' + i));
        are_done &= goals ? loads[i].acknowledged_count >= goals[i] : loads[i].in_flight_count == 0;
    }
    return are_done;
}

void image_work(uint64_t write_count)
{
    uint64_t goals[CLIENTS];

    for (size_t i = 0; i < CLIENTS; i++) {
        goals[i] = loads[i].acknowledged_count + write_count;
        loads[i].writes_left = UINT64_MAX;
    }
    AWAIT(turn(goals));
}

void image_pause(void)
{
    for (size_t i = 0; i < CLIENTS; i++)
        loads[i].writes_left = 0;
    AWAIT(turn(NULL));
}

void image_audit(void)
{
    uint8_t *bytes = malloc(IMAGE_BYTES);
    struct oracle_audit audit;
    struct failure failure;
    FILE *file;

    image_pause();
    rig_run("deferctl -c defer.conf drain vol");
    image_export();
    file = fopen(scratch_path(rig_scratch(), "vol.img").text, "re");
    cr_assert(bytes && file && fread(bytes, IMAGE_BYTES, 1, file) == 1);
    fclose(file);
    cr_assert(oracle_audit(&oracle, bytes, &audit, &failure), "%s", failure.text);
    cr_assert(audit.checked > 0 && audit.lost == 0, "%" PRIu64 " writes are lost", audit.lost);
    free(bytes);
}
