/*
 * ceiling SOCKET [--mirror]: a minimal NBD server that gives an upper bound for performance on this
 * machine. It copies bytes to and from 1 GiB of RAM, for one connection at a time, and does nothing
 * else.
 *
 * With --mirror, each batch of requests that contains a write is sent to a child process over
 * loopback TCP. The replies wait for the child's acknowledgement. No design that keeps two copies
 * can do less work.
 */
#include "base/codec.h"
#include "nbd/protocol.h"

#include <err.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#define DISK_BYTES GIB
#define BUFFER_BYTES (64 * MIB)

struct ceiling {
    uint8_t *disk, *input, *output;
    int user, mirror; /* sockets; -1 for no mirror */
};

static uint8_t *map(size_t bytes, int flags)
{
    void *memory =
        mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0);

    if (memory == MAP_FAILED)
        err(1, "cannot map %zu bytes", bytes);
    return memory;
}

static bool receive(int from, void *bytes, size_t length)
{
    return length <= BUFFER_BYTES &&
           (length == 0 || recv(from, bytes, length, MSG_WAITALL) == (ssize_t)length);
}

static void send_output(const struct ceiling *ceiling, const struct encoder *output)
{
    if (output->at > ceiling->output)
        send(ceiling->user, ceiling->output, (size_t)(output->at - ceiling->output), MSG_NOSIGNAL);
}

static void encode_option_reply(struct encoder *output, uint32_t option, uint32_t type,
                                uint32_t length)
{
    encode_u64(output, NBD_OPTION_REPLY_MAGIC);
    encode_u32(output, option);
    encode_u32(output, type);
    encode_u32(output, length);
}

static bool shake_hands(const struct ceiling *ceiling)
{
    uint32_t option = 0;

    send(ceiling->user, "NBDMAGICIHAVEOPT\0\3", 18, MSG_NOSIGNAL);
    if (!receive(ceiling->user, ceiling->input, 4))
        return false;
    while (option != NBD_OPTION_GO) {
        struct decoder input = decoder_of(ceiling->input + 8, 8);
        struct encoder output = encoder_of(ceiling->output, BUFFER_BYTES);

        if (!receive(ceiling->user, ceiling->input, 16))
            return false;
        option = decode_u32(&input);
        if (!receive(ceiling->user, ceiling->input, decode_u32(&input)))
            return false;
        if (option == NBD_OPTION_GO) {
            encode_option_reply(&output, option, NBD_REPLY_INFO, 12);
            encode_u16(&output, NBD_INFO_EXPORT);
            encode_u64(&output, DISK_BYTES);
            encode_u16(&output, NBD_HAS_FLAGS | NBD_SEND_FLUSH | NBD_SEND_FUA);
        }
        encode_option_reply(&output, option,
                            option == NBD_OPTION_GO ? NBD_REPLY_ACK : NBD_REPLY_UNSUPPORTED, 0);
        send_output(ceiling, &output);
    }
    return true;
}

static void run_mirror(const struct ceiling *ceiling, int link)
{
    uint32_t length;

    setsockopt(link, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    while (receive(link, &length, sizeof length) && receive(link, ceiling->input, length))
        send(link, "k", 1, MSG_NOSIGNAL);
}

static void start_mirror(struct ceiling *ceiling)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t length = sizeof address;
    int listener = socket(AF_INET, SOCK_STREAM, 0);

    if (bind(listener, (struct sockaddr *)&address, length) != 0 || listen(listener, 1) != 0 ||
        getsockname(listener, (struct sockaddr *)&address, &length) != 0)
        err(1, "cannot listen on loopback");
    if (fork() == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        run_mirror(ceiling, accept(listener, NULL, NULL));
        exit(0);
    }
    ceiling->mirror = socket(AF_INET, SOCK_STREAM, 0);
    setsockopt(ceiling->mirror, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    if (connect(ceiling->mirror, (struct sockaddr *)&address, length) != 0)
        err(1, "cannot reach the mirror");
}

static void copy_to_mirror(const struct ceiling *ceiling, uint32_t length)
{
    struct iovec parts[] = {{&length, sizeof length}, {ceiling->input, length}};
    char ack;

    sendmsg(ceiling->mirror, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 2}, MSG_NOSIGNAL);
    if (!receive(ceiling->mirror, &ack, 1))
        errx(1, "the mirror has gone");
}

/* Serves the complete requests in the input. Returns their length, or -1 to hang up. */
static ssize_t serve_batch(const struct ceiling *ceiling, size_t available)
{
    struct encoder output = encoder_of(ceiling->output, BUFFER_BYTES);
    bool has_written = false;
    size_t used = 0;

    while (available - used >= NBD_REQUEST_BYTES) {
        struct decoder input = decoder_of(ceiling->input + used + 6, NBD_REQUEST_BYTES - 6);
        uint16_t command = decode_u16(&input);
        uint64_t cookie = decode_u64(&input), offset = decode_u64(&input);
        uint32_t length = decode_u32(&input), payload = command == NBD_WRITE ? length : 0;

        if (command == NBD_DISCONNECT || !range_fits(offset, length, DISK_BYTES))
            return -1;
        if (available - used - NBD_REQUEST_BYTES < payload)
            break;
        encode_u32(&output, NBD_SIMPLE_REPLY_MAGIC);
        encode_u32(&output, 0);
        encode_u64(&output, cookie);
        if (command == NBD_READ)
            encode_bytes(&output, ceiling->disk + offset, length);
        memcpy(ceiling->disk + offset, input.at, payload);
        has_written |= command == NBD_WRITE;
        used += NBD_REQUEST_BYTES + payload;
    }
    if (has_written && ceiling->mirror >= 0)
        copy_to_mirror(ceiling, (uint32_t)used);
    send_output(ceiling, &output);
    return (ssize_t)used;
}

static void serve(const struct ceiling *ceiling)
{
    size_t available = 0;
    ssize_t got, used;

    while ((got = read(ceiling->user, ceiling->input + available, BUFFER_BYTES - available)) > 0 &&
           (used = serve_batch(ceiling, available + (size_t)got)) >= 0) {
        available += (size_t)(got - used);
        if (used > 0)
            memmove(ceiling->input, ceiling->input + used, available);
    }
}

int main(int argc, char **argv)
{
    struct ceiling ceiling = {
        .input = map(BUFFER_BYTES, 0), .output = map(BUFFER_BYTES, 0), .mirror = -1};
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    bool is_mirrored = argc == 3 && strcmp(argv[2], "--mirror") == 0;
    int listener;

    if (argc != 2 + is_mirrored || !text_copy(address.sun_path, sizeof address.sun_path, argv[1]))
        errx(EXIT_USAGE, "usage: ceiling SOCKET [--mirror]");
    if (is_mirrored)
        start_mirror(&ceiling);
    ceiling.disk = map(DISK_BYTES, MAP_POPULATE);
    listener = socket(AF_UNIX, SOCK_STREAM, 0);
    if (bind(listener, (struct sockaddr *)&address, sizeof address) != 0 ||
        listen(listener, 8) != 0)
        err(1, "cannot listen on %s", argv[1]);
    while ((ceiling.user = accept(listener, NULL, NULL)) >= 0) {
        if (shake_hands(&ceiling))
            serve(&ceiling);
        close(ceiling.user);
    }
    err(1, "cannot accept");
}
