#include "recovery/log_file.h"

#include "base/units.h"

#include <errno.h>

#define CHUNK_BYTES MIB

static int write_superblock(struct log_file *file, uint8_t *block, uint64_t copy)
{
    int result;

    superblock_encode(&file->superblock, block);
    result = io_call(file->io, IO_WRITE, file->disk.handle, block, BLOCK_BYTES,
                     copy * SUPERBLOCK_STRIDE_BYTES);
    return result < 0 ? result : io_call(file->io, IO_SYNC, file->disk.handle, NULL, 0, 0);
}

/* Preallocates by writing zeros. A sync into space that was never written also waits for the file
 * system's journal, and could find the disk full. */
static int write_zeros(struct log_file *file, uint8_t *zeros, uint64_t from, uint64_t to)
{
    int result = 0;

    for (uint64_t at = from; at < to && result == 0; at += CHUNK_BYTES)
        result = io_call(file->io, IO_WRITE, file->disk.handle, zeros,
                         min_u64(CHUNK_BYTES, to - at), at);
    return result < 0 ? result : io_call(file->io, IO_SYNC, file->disk.handle, NULL, 0, 0);
}

bool log_file_format(struct log_file *file, uint64_t size, struct failure *failure)
{
    uint8_t *buffer = memset(file->buffer, 0, CHUNK_BYTES);
    int result;

    size = round_down(size, SEGMENT_BYTES);
    result = write_zeros(file, buffer, file->is_new ? 0 : log_file_size(file), size);
    /* Old frames stay on disk, but the new salt makes them invalid. */
    file->superblock.salt = io_random(file->io);
    file->superblock.ring_blocks = (size - SEGMENT_BYTES) / BLOCK_BYTES;
    for (uint64_t copy = 0; copy < SUPERBLOCK_COPIES && result == 0; copy++)
        result = write_superblock(file, buffer, copy);
    return result == 0 ||
           FAIL(failure, "cannot make the log %s %s long: %s; make room, or lower `log_size`",
                file->path, size_text(size).text, strerror(-result));
}

static bool refuse_foreign(const struct log_file *file, const char *type, struct failure *failure)
{
    return FAIL(failure,
                "%s holds other data (%s) and is no Defer log, so it was left untouched; name "
                "another `log`, or remove or zero it if that data is not needed",
                file->path, type);
}

/* Only zeros prove that the file is unused, because not every format starts with a signature. */
static bool format_if_blank(struct log_file *file, const char *node, uint64_t size,
                            struct failure *failure)
{
    uint8_t *buffer = file->buffer;
    uint64_t end = min_u64(size, file->disk.size);
    bool is_blank = file->disk.size % 512 == 0;

    for (uint64_t at = 0; at < end && is_blank; at += CHUNK_BYTES) {
        size_t length = min_u64(CHUNK_BYTES, end - at);
        int result = io_call(file->io, IO_READ, file->disk.handle, buffer, length, at);

        if (result < 0)
            return FAIL(failure, "cannot read the log %s: %s", file->path, strerror(-result));
        is_blank = bytes_are_zero(buffer, length);
    }
    if (!is_blank)
        return refuse_foreign(file, "of no known kind", failure);
    io_make_private(file->io, file->disk.handle);
    file->is_new = true;
    text_copy(file->superblock.node, sizeof file->superblock.node, node);
    return log_file_format(file, size, failure);
}

/* Returns the better result of the two superblock copies, or a negative errno. Sets `*bad_copy` to
 * a copy that needs repair, or to SUPERBLOCK_COPIES if neither does. */
static int read_superblocks(struct log_file *file, size_t *bad_copy)
{
    uint8_t *blocks = file->buffer;
    int checks[SUPERBLOCK_COPIES];
    struct superblock copies[SUPERBLOCK_COPIES];
    size_t good;

    *bad_copy = 0;
    if (file->disk.size < SEGMENT_BYTES)
        return SUPERBLOCK_ABSENT;
    for (size_t i = 0; i < SUPERBLOCK_COPIES; i++) {
        uint8_t *block = blocks + i * BLOCK_BYTES;
        int result = io_call(file->io, IO_READ, file->disk.handle, block, BLOCK_BYTES,
                             i * SUPERBLOCK_STRIDE_BYTES);

        checks[i] = result < 0 ? result : (int)superblock_decode(&copies[i], block);
    }
    good = checks[0] == SUPERBLOCK_VALID ? 0 : 1;
    if (checks[0] == SUPERBLOCK_NEWER || checks[good] != SUPERBLOCK_VALID)
        return checks[0] == SUPERBLOCK_ABSENT ? checks[1] : checks[0];
    file->superblock = copies[good];
    *bad_copy = memcmp(blocks, blocks + BLOCK_BYTES, BLOCK_BYTES) ? 1 - good : SUPERBLOCK_COPIES;
    return SUPERBLOCK_VALID;
}

bool log_file_open(struct log_file *file, struct io *io, const char *path, unsigned flags,
                   const char *node, uint64_t size, struct failure *failure)
{
    bool may_write = !(flags & IO_OPEN_READ_ONLY);
    char type[NAME_BYTES];
    size_t bad_copy;
    int result;

    *file = (struct log_file){.path = path, .io = io, .buffer = io_reserve(io, CHUNK_BYTES)};
    if (!io_open(io, path, flags | IO_OPEN_DIRECT, 0, &file->disk, failure))
        return false;
    result = read_superblocks(file, &bad_copy);
    /* If another program has formatted the disk, one superblock may have survived. A log with both
     * intact is not probed, because the user's data in it can contain signatures. */
    if (bad_copy != SUPERBLOCK_COPIES && io_identify(io, path, type))
        return refuse_foreign(file, type, failure);
    if (result == SUPERBLOCK_ABSENT && (flags & IO_OPEN_CREATE))
        return format_if_blank(file, node, size, failure);
    if (result == SUPERBLOCK_ABSENT)
        return FAIL(failure, "%s is no Defer log", path);
    if (result == SUPERBLOCK_NEWER)
        return FAIL(failure, "the log %s was written by a newer release; run that one", path);
    if (result == SUPERBLOCK_DAMAGED)
        return FAIL(failure,
                    "both superblocks of the log %s are damaged; move it away, and its data is "
                    "recovered from the other replica where there is one",
                    path);
    if (result == 0 && node && strcmp(file->superblock.node, node) != 0)
        return FAIL(failure, "the log %s belongs to node \"%s\", not \"%s\"; name another `log`",
                    path, file->superblock.node, node);
    if (result == 0 && file->disk.size < log_file_size(file))
        return FAIL(failure,
                    "the log %s is truncated; move it away, and its data is recovered from the "
                    "other replica where there is one",
                    path);
    if (result == 0 && may_write)
        io_make_private(io, file->disk.handle);
    /* A killed process may have left writes that are readable but not durable. If their sync had
     * failed, another sync does not help. So the good copy is rewritten too, after the other
     * one. */
    for (size_t i = 0; result == 0 && may_write && i < SUPERBLOCK_COPIES; i++)
        result = write_superblock(file, file->buffer, (bad_copy + i) % SUPERBLOCK_COPIES);
    return result == 0 || FAIL(failure, "cannot open the log %s: %s", path, strerror(-result));
}

bool log_file_renew(struct log_file *file, uint64_t start, uint64_t end, struct failure *failure)
{
    int result = 0;

    for (uint64_t at = start, count; at < end && result == 0; at += count) {
        uint64_t offset = log_disk_offset(file->superblock.ring_blocks, at);

        count = min_u64(end - at, SEGMENT_BLOCKS - at % SEGMENT_BLOCKS);
        result = io_call(file->io, IO_READ, file->disk.handle, file->buffer, count * BLOCK_BYTES,
                         offset);
        if (result == 0)
            result = io_call(file->io, IO_WRITE, file->disk.handle, file->buffer,
                             count * BLOCK_BYTES, offset);
    }
    if (result == 0)
        result = io_call(file->io, IO_SYNC, file->disk.handle, NULL, 0, 0);
    return result == 0 ||
           FAIL(failure, "cannot write the log %s: %s", file->path, strerror(-result));
}
