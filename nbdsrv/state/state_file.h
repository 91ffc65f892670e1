/*
 * Stores the server's durable state in a file, as two copies of one checksummed blob. A save writes
 * and syncs one copy, and then the other. So if one is torn or damaged, the other is at least as
 * new as anything that the server has acted on.
 */
#pragma once

#include "cluster/component_health.h"
#include "conf/conf.h"
#include "nbdsrv/state/state_backend.h"

enum {
    STATE_COPY_BYTES = BLOCK_BYTES + STATE_BYTES_MAX
};

#define STATE_FILE_VOLATILE                                                                        \
    "the state %s is on tmpfs, and no log can be replayed without it; put `state_dir` on a disk"

struct state_file {
    struct state_backend backend;
    /* Optional, set by the user. Appends the extension, which version 1 ignores, to each blob. */
    void (*extend)(struct state_file *file, struct encoder *bytes);
    uint64_t hang_ms; /* a write or sync that takes this long counts as hung */

    struct io *io;
    char path[CONF_PATH_BYTES + 8];
    struct io_disk disk;
    uint8_t *bytes; /* a header block, then the blob */
    size_t length, extension_length;
    uint64_t generation;
    unsigned next_copy, copies_left;
    struct io_request request;
    struct iovec part;
    struct io_timer retry, watchdog;
    int error; /* of the save in flight */
    bool is_hung;
    struct diag_limit warning_limit;
};

/* Blocks. `blob` and `extension` are empty if the file has none, and are valid until the next
 * `begin`. */
bool state_file_open(struct state_file *file, struct io *io, const char *folder,
                     struct decoder *blob, struct decoder *extension, struct failure *failure);

/* Blocks. */
bool state_file_save_now(struct state_file *file, const struct encoder *blob,
                         struct failure *failure);

/* Sets `health` if a write to the file is failing or hung. */
void state_file_check_health(const struct state_file *file, struct health *health);
