/*
 * Raw socket access to the daemons, for NBD and cluster traffic that no library would send. Every
 * call asserts that it succeeded.
 */
#pragma once

#include "nbd/protocol.h"
#include "tests/system/rig.h"

/* The `data` and `length` arguments of raw_option() for an NBD_OPTION_GO of the volume "vol". */
#define GO_VOL "\0\0\0\3vol\0\0", 9

const struct conf_node *raw_node(const char *name);

int raw_dial(const struct address *address);

/* Ignores errors, because the daemon may already have closed the connection. */
void raw_put(int descriptor, const void *bytes, size_t length);
struct decoder raw_get(int descriptor, uint8_t *bytes, size_t length);

/* Reads until the daemon closes the connection, and then closes the descriptor. */
void raw_expect_hang_up(int descriptor);

/* Connects to the node's `nbd` address, and does the handshake up to the first option. */
int raw_greet(const char *node);

/* Sends an option, skips NBD_REPLY_INFO replies, and returns the type of the final reply. */
uint32_t raw_option(int descriptor, uint32_t option, const void *data, uint32_t length);

/* Connects to "vol", with simple replies. */
int raw_open(const char *node);

/* Sends a request header without blocking. Returns false if the socket is full. */
bool raw_request(int descriptor, uint16_t command, uint16_t flags, uint64_t offset,
                 uint32_t length);

/* Reads a simple reply, and returns its error. */
uint32_t raw_reply(int descriptor);
