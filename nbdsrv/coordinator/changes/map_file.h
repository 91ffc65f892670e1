/* Keeps a volume's change map in a file in `state_dir`, and its term in the server's state. */
#pragma once

#include "base/io/store_driver.h"
#include "nbdsrv/coordinator/changes/map_storage.h"
#include "nbdsrv/coordinator/stream_table.h"

struct map_file {
    struct map_storage storage;
    uint64_t term; /* for the state to save; 0 if the file is not to be trusted */

    struct stream_table *table;
    struct store_driver *driver;
    char path[CONF_PATH_BYTES + 32];
    uint64_t file_bytes, awaited_save;
    int handle; /* -1 until the first transfer, and after an error */
    struct store_job opening;

    const struct block_list *blocks;
    bool is_write, needs_sync;
    size_t pending_count;
    int error;
    struct map_file_request {
        struct io_request request;
        struct iovec part;
        struct map_file *file;
    } * requests; /* BLOCK_LIST_MAX of them, from the first transfer on */
};

/* Touches nothing. `term` is what the state has. */
void map_file_init(struct map_file *file, struct stream_table *table, struct store_driver *driver,
                   const char *folder, const char *volume, uint64_t file_bytes, uint64_t term);
