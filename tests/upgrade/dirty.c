#include "tests/upgrade/dirty.h"

#include <inttypes.h>

/* Each client has a part of the volume to itself. */
#define PART_BYTES (VOLUME_BYTES / 3)
#define PIECE_BYTES (64 * KIB) /* larger writes may bypass the log */
#define SECTOR_BYTES 512
#define HANDED_OVER_OFFSET (3 * MIB)

enum change_kind {
    CHANGE_DATA,
    CHANGE_HOLE,
    CHANGE_ALLOCATED_ZEROS,
};

/* Offsets count from the start of the client's part. */
static const struct change {
    enum change_kind kind;
    uint64_t offset, length;
} changes[] = {
    {CHANGE_DATA, 0, 512 * KIB},
    {CHANGE_DATA, 8 * KIB, 16 * KIB},
    {CHANGE_DATA, 600 * KIB + 100, 300},
    {CHANGE_DATA, 700 * KIB - 1000, 10000},
    {CHANGE_HOLE, 100 * KIB, 40 * KIB},
    {CHANGE_HOLE, MIB, 256 * KIB},
    {CHANGE_ALLOCATED_ZEROS, MIB + 512 * KIB + 700, 128 * KIB},
    {CHANGE_DATA, MIB + 64 * KIB, 4 * KIB},
};

static uint8_t expected[VOLUME_BYTES];
static unsigned last_tag;

static uint64_t part_of(char client)
{
    return (uint64_t)(client - 'a') * PART_BYTES;
}

static void write_data(struct nbd_handle *handle, uint64_t offset, uint64_t length)
{
    rig_fill(expected + offset, offset, length, ++last_tag);
    for (uint64_t done = 0; done < length; done += PIECE_BYTES)
        rig_write(handle, offset + done, min_u64(PIECE_BYTES, length - done), last_tag);
}

static void flush(struct nbd_handle *handle)
{
    cr_assert_eq(nbd_flush(handle, 0), 0, "%s", nbd_get_error());
}

static void apply(struct nbd_handle *handle, uint64_t part, const struct change *change)
{
    uint64_t offset = part + change->offset;

    if (change->kind == CHANGE_DATA) {
        write_data(handle, offset, change->length);
        return;
    }
    memset(expected + offset, 0, change->length);
    cr_assert_eq(nbd_zero(handle, change->length, offset,
                          change->kind == CHANGE_HOLE ? 0 : LIBNBD_CMD_FLAG_NO_HOLE),
                 0, "%s", nbd_get_error());
}

static void wrap_logs(void)
{
    uint64_t log_bytes = conf_find_node(&rig_scratch()->conf, "a")->log_bytes;
    struct nbd_handle *handle = rig_connect("a");

    for (uint64_t done = 0; done <= log_bytes; done += MIB) {
        write_data(handle, done % VOLUME_BYTES, MIB);
        flush(handle);
    }
    rig_disconnect(handle);
    cr_assert_eq(cluster_ctl(RELEASE, "drain"), 0, "%s", rig_output());
}

void dirty_write(void)
{
    struct nbd_handle *server = rig_connect("s");

    wrap_logs();
    for (const char *client = cluster_clients(); *client; client++) {
        struct nbd_handle *handle = rig_connect(NODE(*client));
        uint64_t part = part_of(*client);

        /* A replay that missed the clean record would restore the older of these two writes. */
        write_data(handle, part + HANDED_OVER_OFFSET, PIECE_BYTES);
        flush(handle);
        write_data(server, part + HANDED_OVER_OFFSET, PIECE_BYTES);
        flush(server);
        for (size_t i = 0; i < COUNT_OF(changes); i++) {
            apply(handle, part, &changes[i]);
            flush(handle);
        }
        rig_disconnect(handle);
    }
    rig_disconnect(server);
}

void dirty_overwrite(const char *writer, const char *client)
{
    struct nbd_handle *handle = rig_connect(client);

    for (size_t i = 0; i < COUNT_OF(changes); i++)
        write_data(handle, part_of(writer[0]) + changes[i].offset, changes[i].length);
    flush(handle);
    rig_disconnect(handle);
}

void dirty_expect_not_stored(void)
{
    const uint8_t *store = cluster_read_store();

    for (const char *client = cluster_clients(); *client; client++) {
        for (const struct change *at = changes; at < changes + COUNT_OF(changes); at++) {
            for (uint64_t done = 0; done < at->length; done += SECTOR_BYTES) {
                uint64_t offset = part_of(*client) + at->offset + done;
                uint64_t length = min_u64(SECTOR_BYTES, at->length - done);

                if (memcmp(store + offset, expected + offset, length) == 0)
                    cr_assert_fail("what %c wrote at %" PRIu64 " is on the store already, so the "
                                   "test would show nothing",
                                   *client, offset);
            }
        }
    }
}

static void expect_content(const uint8_t *bytes, const char *where)
{
    for (uint64_t offset = 0; offset < VOLUME_BYTES; offset += SECTOR_BYTES) {
        if (memcmp(bytes + offset, expected + offset, SECTOR_BYTES) != 0)
            cr_assert_fail("the sector at %" PRIu64 " is wrong %s", offset, where);
    }
}

void dirty_expect_whole(const char *client)
{
    static uint8_t bytes[VOLUME_BYTES];
    struct nbd_handle *handle = rig_connect(client);

    for (uint64_t offset = 0; offset < VOLUME_BYTES; offset += MIB)
        cr_assert_eq(nbd_pread(handle, bytes + offset, MIB, offset, 0), 0, "%s", nbd_get_error());
    rig_disconnect(handle);
    expect_content(bytes, "over NBD");
    cr_assert_eq(cluster_ctl(CURRENT, "drain"), 0, "%s", rig_output());
    expect_content(cluster_read_store(), "on the store");
}
