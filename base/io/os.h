/* Wraps the blocking system calls that base/io/uring.c needs. Logic uses base/io/io.h instead. */
#pragma once

#include "base/io/io.h"

#include <sys/types.h>

struct os_endpoint {
    struct sockaddr_storage storage;
    socklen_t length;
};

uint64_t os_now_us(void);
uint64_t os_now_ms(void);
uint64_t os_random(void);

/* Never 0. If the kernel does not tell it, it is the same for every boot. */
uint64_t os_boot_id(void);

void os_sleep_ms(uint64_t duration_ms);

bool os_resolve(const struct address *address, struct os_endpoint *endpoint,
                struct failure *failure);
/* Returns the number of endpoints found. Without `may_ask` it never blocks, and resolves no host
 * names. */
size_t os_resolve_all(const struct address *address, bool may_ask, struct os_endpoint *endpoints,
                      size_t capacity, struct failure *failure);
bool os_listen(const struct address *address, int *descriptor, struct failure *failure);
void os_tune_socket(int descriptor);
bool os_has_hung_up(int descriptor);

/* Also shuts a Unix socket down, so that the connection ends even if another process, such as
 * defer-guard, has the socket open. */
void os_close(int descriptor);

bool os_open(const char *path, unsigned flags, uint64_t create_bytes, struct io_disk *disk,
             struct failure *failure);

bool os_identify(const char *path, char type[NAME_BYTES]);
void os_make_private(int descriptor);

/* Implements IO_PROBE. If holes cannot be detected, it reports the whole range as data. */
bool os_probe(int descriptor, uint64_t offset, uint64_t *length);

/* Durably creates the folders that lead to `path`. Returns 0 or a negative errno. */
int os_make_parents(const char *path);
