/*
 * The file that holds the server's durable state, as two copies of one checksummed blob. A save
 * writes and syncs one and then the other, so a torn or damaged copy always has a good twin that is
 * at least as new as anything the server has acted on.
 */
#pragma once

#include "base/diag.h"
#include "conf/conf.h"
#include "nbdsrv/state_home.h"

enum {
    STATE_COPY_BYTES = BLOCK_BYTES + STATE_BYTES_MAX
};

struct state_file {
    struct state_home home;

    struct io *io;
    char path[CONF_PATH_BYTES + 8];
    struct io_disk disk;
    uint8_t *bytes; /* a header block, then the blob */
    size_t length;
    uint64_t generation;
    unsigned next_copy, copies_left;
    struct io_request request;
    struct iovec part;
    struct io_timer retry;
    struct diag_limit complaints;
};

/* Blocks. `blob` is empty if the file is new, and is valid until the next `begin`. */
bool state_file_open(struct state_file *file, struct io *io, const char *folder,
                     struct decoder *blob, struct failure *failure);

/* Blocks. */
bool state_file_save_now(struct state_file *file, const struct encoder *blob,
                         struct failure *failure);
