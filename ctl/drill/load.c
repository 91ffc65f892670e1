#include "ctl/drill/load.h"

#include "base/io/os.h"

static void slot_end(struct load_slot *slot, bool is_acknowledged)
{
    struct load *load = slot->load;

    if (slot->write_id) {
        oracle_end_write(load->oracle, slot->write_id, is_acknowledged, false);
        load->acknowledged_count += is_acknowledged;
    } else if (is_acknowledged) {
        load->barrier = max_u64(load->barrier, slot->sent_at);
        if (load->flushes_to_disk)
            oracle_make_durable(load->oracle, load->writer, slot->sent_at);
    }
    slot->is_used = false;
    load->in_flight_count--;
}

/* NOLINTNEXTLINE(readability-non-const-parameter): libnbd's signature */
static int completed(void *context, int *error)
{
    struct load_slot *slot = context;

    slot->load->error_count += *error != 0;
    slot_end(slot, *error == 0);
    return 1;
}

static void send_one(struct load *load, struct load_slot *slot)
{
    nbd_completion_callback callback = {.callback = completed, .user_data = slot};
    uint64_t length = LOAD_CELL_BYTES * (1 + random_next(&load->random_state) %
                                                 (LOAD_WRITE_BYTES_MAX / LOAD_CELL_BYTES));
    uint64_t offset =
        load->start +
        round_down(random_next(&load->random_state) % (load->span_bytes - length), LOAD_CELL_BYTES);
    bool is_flush = load->flush_every && load->unflushed_count >= load->flush_every;
    int64_t cookie;

    if (load->is_sequential) {
        offset = load->start;
        length = LOAD_WRITE_BYTES_MAX;
    }
    if (!is_flush && !oracle_is_idle(load->oracle, offset, length))
        return;
    slot->load = load;
    slot->is_used = true;
    slot->sent_at = oracle_now(load->oracle);
    slot->write_id = 0;
    load->in_flight_count++;
    if (is_flush) {
        load->unflushed_count = 0;
        cookie = nbd_aio_flush(load->handle, callback, 0);
    } else {
        load->unflushed_count++;
        load->writes_left--;
        load->start += load->is_sequential ? length : 0;
        slot->write_id = oracle_send_write(load->oracle,
                                           &(struct oracle_write){.offset = offset,
                                                                  .length = length,
                                                                  .writer = load->writer,
                                                                  .barrier = load->barrier},
                                           slot->bytes);
        cookie = nbd_aio_pwrite(load->handle, slot->bytes, length, offset, callback, 0);
    }
    if (cookie == -1 && slot->is_used) {
        load->error_count++;
        slot_end(slot, false);
    }
}

void load_turn(struct load *load, int wait_ms)
{
    for (size_t i = 0; load->handle && load->writes_left > 0 && i < LOAD_DEPTH; i++) {
        if (!load->slots[i].is_used)
            send_one(load, &load->slots[i]);
    }
    if (!load->handle || nbd_poll(load->handle, wait_ms) < 0)
        os_sleep_ms((uint64_t)wait_ms);
}

void load_close(struct load *load)
{
    nbd_close(load->handle);
    load->handle = NULL;
    load->writes_left = 0;
    for (size_t i = 0; i < LOAD_DEPTH; i++) {
        if (load->slots[i].is_used)
            slot_end(&load->slots[i], false);
    }
}
