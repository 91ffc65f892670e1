#include "logging/credit.h"

enum {
    /* How many times what it leaves free each may have. */
    VOLUME_RATIO = 3,
    STREAM_RATIO = 8,
    /* A record can split one extent as it enters the open layer, and each of the two can split
     * another as it enters the logged layer. */
    GROWTH = 2,
    /* Rounded down: headers are never quite full. */
    EXTENTS_PER_BLOCK = 64,
};

static struct charge measure(const struct stream *stream)
{
    uint64_t unlogged = stream_unlogged_count(stream) + GROWTH * stream->credit;
    uint64_t extents = GROWTH * unlogged + stream->logged.count + stream->open.released_extents +
                       stream->frozen.released_extents;

    if (stream->medium == MEDIUM_RAM)
        return (struct charge){.pages = unlogged + stream->logged.count};
    return (struct charge){
        .pages = unlogged,
        .extents = extents,
        .blocks = GROWTH * unlogged + stream->logged.data_count + stream->open.released_data +
                  stream->frozen.released_data + extents / EXTENTS_PER_BLOCK,
    };
}

static void book(struct charge *total, struct charge old, struct charge new)
{
    total->pages += new.pages - old.pages;
    total->blocks += new.blocks - old.blocks;
    total->extents += new.extents - old.extents;
}

void credit_account(struct stream *stream)
{
    struct streams *streams = stream->streams;
    struct charge old = stream->charge, new = measure(stream);

    book(&streams->used, old, new);
    book(&stream->usage->charge, old, new);
    stream->charge = new;
    if (streams->ram_watcher && new.pages != old.pages)
        io_soon(streams->io, streams->ram_watcher);
    if (streams->is_short &&
        (new.pages < old.pages || new.blocks < old.blocks || new.extents < old.extents)) {
        streams->is_short = false;
        streams_wake(streams);
    }
}

/* How much of `room` one that has `own` may take. */
static uint64_t share_of(uint64_t room, uint64_t own, uint64_t ratio)
{
    return (ratio * room - min_u64(own, ratio * room)) / (ratio + 1);
}

static struct charge share_of_charge(struct charge room, struct charge own, uint64_t ratio)
{
    return (struct charge){share_of(room.pages, own.pages, ratio),
                           share_of(room.blocks, own.blocks, ratio),
                           share_of(room.extents, own.extents, ratio)};
}

/* How much more the stream may take. */
static struct charge headroom(const struct stream *stream)
{
    const struct charge *used = &stream->streams->used, *limit = &stream->streams->limit;
    struct charge room = {limit->pages - min_u64(used->pages, limit->pages),
                          limit->blocks - min_u64(used->blocks, limit->blocks),
                          limit->extents - min_u64(used->extents, limit->extents)};

    if (stream->streams->has_several_volumes)
        room = share_of_charge(room, stream->usage->charge, VOLUME_RATIO);
    return share_of_charge(room, stream->charge, STREAM_RATIO);
}

/*
 * Other streams may sit on their credit for as long as they like. So where neither a cut nor a
 * destage of its own would free anything, a stream gets one credit regardless. The limits leave
 * room for that.
 */
static uint64_t affordable(const struct stream *stream)
{
    const struct charge *own = &stream->charge, room = headroom(stream);
    uint64_t by_ram = max_u64(room.pages / GROWTH, own->pages == 0);
    uint64_t by_log = min_u64(room.extents, room.blocks);
    /* A heir's gaps can only be filled, which takes credit. */
    uint64_t stuck_extents = stream->medium == MEDIUM_GAPS ? 0 : stream->logged.gap_count;

    if (stream->medium == MEDIUM_RAM)
        return by_ram;
    return min_u64(by_ram, max_u64(by_log / GROWTH / GROWTH, own->extents == stuck_extents));
}

uint64_t credit_top_up(struct stream *stream)
{
    struct streams *streams = stream->streams;
    uint64_t taken = stream_unlogged_count(stream) + GROWTH * stream->credit;
    uint64_t wanted = (streams->window - min_u64(taken, streams->window)) / GROWTH, given;

    credit_account(stream);
    given = min_u64(wanted, affordable(stream));
    streams->is_short |= given < wanted;
    stream->credit += given;
    credit_account(stream);
    return given;
}

void credit_withdraw(struct stream *stream)
{
    stream->credit = 0;
    credit_account(stream);
}

bool credit_is_crowded(const struct stream *stream)
{
    const struct charge *used = &stream->streams->used, *limit = &stream->streams->limit;

    /* Credit that is unused does not count: destage would not bring it back. */
    if (stream->logged.count < stream->streams->window / 2 && affordable(stream) > 0)
        return false;
    if (stream->medium == MEDIUM_RAM)
        return used->pages > limit->pages / 2;
    return used->extents > limit->extents / 2 || used->blocks > limit->blocks / 2;
}

uint64_t credit_log_capacity(const struct streams *streams)
{
    uint64_t blocks = streams->limit.blocks;

    if (streams->has_several_volumes)
        blocks = share_of(blocks, 0, VOLUME_RATIO);
    return share_of(blocks, 0, STREAM_RATIO) * EXTENTS_PER_BLOCK / (EXTENTS_PER_BLOCK + 1);
}
