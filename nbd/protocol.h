/* Numbers from the NBD specification. */
#pragma once

#define NBD_MAGIC 0x4e42444d41474943
#define NBD_OPTION_MAGIC 0x49484156454f5054
#define NBD_OPTION_REPLY_MAGIC 0x0003e889045565a9
#define NBD_REQUEST_MAGIC 0x25609513
#define NBD_SIMPLE_REPLY_MAGIC 0x67446698
#define NBD_CHUNK_MAGIC 0x668e33ef
#define NBD_ALLOCATION_CONTEXT "base:allocation"

enum {
    NBD_OPTION_HEADER_BYTES = 16,
    NBD_OPTION_REPLY_BYTES = 20,
    NBD_REQUEST_BYTES = 28,
    NBD_SIMPLE_REPLY_BYTES = 16,
    NBD_CHUNK_HEADER_BYTES = 20,
    NBD_STRING_BYTES_MAX = 4096,
};

enum nbd_handshake_flags {
    NBD_FIXED_NEWSTYLE = 1 << 0,
    NBD_NO_ZEROES = 1 << 1,
};

enum nbd_option {
    NBD_OPTION_EXPORT_NAME = 1,
    NBD_OPTION_ABORT = 2,
    NBD_OPTION_LIST = 3,
    NBD_OPTION_INFO = 6,
    NBD_OPTION_GO = 7,
    NBD_OPTION_STRUCTURED_REPLY = 8,
    NBD_OPTION_LIST_META_CONTEXT = 9,
    NBD_OPTION_SET_META_CONTEXT = 10,
};

#define NBD_REPLY_ACK 1U
#define NBD_REPLY_SERVER 2U
#define NBD_REPLY_INFO 3U
#define NBD_REPLY_META_CONTEXT 4U
#define NBD_REPLY_UNSUPPORTED 0x80000001U
#define NBD_REPLY_INVALID 0x80000003U
#define NBD_REPLY_UNKNOWN 0x80000006U
#define NBD_REPLY_SHUTDOWN 0x80000007U
#define NBD_REPLY_TOO_BIG 0x80000009U

enum nbd_info {
    NBD_INFO_EXPORT = 0,
    NBD_INFO_BLOCK_SIZE = 3,
};

enum nbd_export_flags {
    NBD_HAS_FLAGS = 1 << 0,
    NBD_IS_READ_ONLY = 1 << 1,
    NBD_SEND_FLUSH = 1 << 2,
    NBD_SEND_FUA = 1 << 3,
    NBD_SEND_TRIM = 1 << 5,
    NBD_SEND_WRITE_ZEROES = 1 << 6,
    NBD_CAN_MULTI_CONN = 1 << 8,
};

enum nbd_command {
    NBD_READ = 0,
    NBD_WRITE = 1,
    NBD_DISCONNECT = 2,
    NBD_FLUSH = 3,
    NBD_TRIM = 4,
    NBD_WRITE_ZEROES = 6,
    NBD_BLOCK_STATUS = 7,
};

enum nbd_command_flags {
    NBD_FUA = 1 << 0,
    NBD_NO_HOLE = 1 << 1,
    NBD_ONE_EXTENT = 1 << 3,
};

enum {
    NBD_CHUNK_IS_LAST = 1
};

enum nbd_chunk {
    NBD_CHUNK_DATA = 1,
    NBD_CHUNK_STATUS = 5,
    NBD_CHUNK_ERROR = 32769,
};

enum nbd_error {
    NBD_EPERM = 1,
    NBD_EIO = 5,
    NBD_EINVAL = 22,
    NBD_ENOSPC = 28,
};
