/* A RAM disk that speaks the link format of docs/format.md, in native structs.
 *
 *     inspect header gio > gio.h
 *     inspect header management > management.h
 *     cc -std=c11 -I. provider.c -o provider
 *     ./provider [IDLE_MS]
 *
 * It listens on two loopback ports and prints them: "management PORT", then "gio PORT". Each connection is a link,
 * served by a process of its own. It hangs up on a peer that is silent for IDLE_MS, and exits when its standard input
 * ends. It never converts: its hello sets no flag, so the other side does.
 */
#define _DEFAULT_SOURCE
#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "gio.h"
#include "management.h"

enum { DISK_SIZE = 8 << 20, MAX_TRANSFER = 1 << 20, CAPACITY = 1 << 16, IN_FLIGHT = 64, WINDOW = 1 << 18 };
enum { ONE_WAY, REQUEST, REPLY, REFUSAL, ABORT, CLOSE, SPAWN, HELLO, CREDIT, PING };
enum { HOLLOW_BUFFER = 1, FILLED_BUFFER = 2 };
enum { OK = 0, NOT_SUPPORTED = 1, NOT_UNDERSTOOD = 2, INVALID_STATE = 3, DATA_OVERRUN = 12 };
enum { TEXT_ATTRIBUTE = 1, NUMBER_ATTRIBUTE = 3, CHILD_ID = 0x01020304 };
#define LINK_CHANNEL 0xffffffffu

typedef struct { uint32_t type, length, unused[2]; } description_t;
typedef struct { uint32_t offset_lo, offset_hi; } rw_params_t;
typedef struct { char name[32]; uint8_t value[64], length, type; } attribute_t;
static const uint8_t RW_LAYOUT[] = {5, 5, 0};

typedef union {
    _Alignas(16) uint8_t bytes[CAPACITY];
    udi_frame_header_t gcb;
    udi_management_usage_ind_t usage_ind;
    udi_management_usage_res_t usage_res;
    udi_management_enumerate_req_t enumerate_req;
    udi_management_enumerate_ack_t enumerate_ack;
    udi_management_devmgmt_ack_t devmgmt_ack;
    udi_gio_bind_ack_t bind_ack;
    udi_gio_xfer_req_t xfer_req;
    udi_gio_xfer_ack_t xfer_ack;
    udi_gio_xfer_nak_t xfer_nak;
} frame_t;

/* One metalanguage, as seen from this side. */
typedef struct {
    const char *name;
    uint8_t ops_num, peer_ops_num, receives, sends;
    uint64_t received[8], sent[8];
    void (*serve)(void);
} service_t;

static uint8_t *disk;
static uint32_t idle_limit;

/* The link that this process serves. */
static const service_t *service;
static int stream, greeted;
static uint32_t peer_idle_limit;
static int64_t last_heard, last_sent;
static frame_t in, out;
static size_t in_end; /* of the part of `in` that has been read */
static description_t buffer;
static uint8_t contents[MAX_TRANSFER];

/* ---- The stream ---- */

static _Noreturn void die(const char *what) {
    perror(what);
    exit(1);
}

static int64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (int64_t)time.tv_sec * 1000 + time.tv_nsec / 1000000;
}

static void put(const void *data, size_t length) {
    for (const uint8_t *next = data; length > 0;) {
        ssize_t done = write(stream, next, length);
        if (done < 0 && errno == EINTR) continue;
        if (done < 0) die("provider: write");
        next += done;
        length -= (size_t)done;
    }
    last_sent = now();
}

static void control(uint32_t channel, uint8_t kind, uint8_t detail, uintptr_t tag, const char *text) {
    udi_frame_header_t gcb = {.vec_idx = detail, .kind = kind, .version = UDI_FORMAT_VERSION, .initiator_context = tag};
    gcb.length = (uint32_t)(sizeof gcb + strlen(text));
    put(&channel, sizeof channel);
    put(&gcb, sizeof gcb);
    put(text, strlen(text));
}

/* Ends the stream. Closing with input unread would reset it, and could lose our last words. */
static _Noreturn void hang_up(int code) {
    shutdown(stream, SHUT_WR);
    alarm(5);
    while (read(stream, contents, sizeof contents) > 0) {}
    exit(code);
}

static void require(int condition, const char *cause) {
    if (condition) return;
    fprintf(stderr, "provider: %s\n", cause);
    if (greeted) control(LINK_CHANNEL, CLOSE, 1, 0, cause);
    hang_up(1);
}

/* Reads exactly `length` bytes, and meanwhile keeps both sides' limits on silence. */
static void get(void *data, size_t length) {
    for (uint8_t *next = data; length > 0;) {
        if (peer_idle_limit && now() - last_sent >= peer_idle_limit / 4) control(LINK_CHANNEL, PING, 0, 0, "");
        struct pollfd readable = {.fd = stream, .events = POLLIN};
        if (poll(&readable, 1, idle_limit || peer_idle_limit ? 10 : -1) <= 0) {
            require(!idle_limit || now() - last_heard <= idle_limit, "the peer was silent for too long");
            continue;
        }
        ssize_t done = read(stream, next, length);
        if (done <= 0) exit(1); /* cut: nobody is left to tell */
        next += done;
        length -= (size_t)done;
        last_heard = now();
    }
}

/* ---- The hello ---- */

static uint8_t *store_le(uint8_t *at, uint64_t value, int size) {
    for (int i = 0; i < size; i++) *at++ = (uint8_t)(value >> 8 * i);
    return at;
}

static uint64_t load_le(const uint8_t *at, int size) {
    uint64_t value = 0;
    while (size-- > 0) value = value << 8 | at[size];
    return value;
}

static void greet(void) {
    static uint8_t theirs[1 << 16];
    const uint16_t probe = 1;
    const uint8_t name_length = (uint8_t)strlen(service->name);
    uint8_t ours[256] = {0x55, 0x44, 0x49, 0x1a, UDI_FORMAT_VERSION, 0, 0, 0,
                         sizeof(void *), UDI_ALIGN64, *(const uint8_t *)&probe == 0, 0,
                         service->ops_num, service->receives, service->sends, name_length};
    uint8_t *at = store_le(ours + 16, CAPACITY, 4);
    at = store_le(at, IN_FLIGHT, 4);
    at = store_le(at, MAX_TRANSFER, 4);
    at = store_le(at, idle_limit, 4);
    for (int i = 0; i < service->receives; i++) at = store_le(at, service->received[i], 8);
    for (int i = 0; i < service->sends; i++) at = store_le(at, service->sent[i], 8);
    memcpy(at, service->name, name_length);
    const size_t our_length = (size_t)(at - ours) + name_length;
    store_le(ours + 6, our_length, 2);
    put(ours, our_length);

    get(theirs, 8);
    require(memcmp(theirs, ours, 5) == 0, "not a hello of format version 1");
    const size_t length = load_le(theirs + 6, 2);
    require(length >= 32, "the hello is too short");
    get(theirs + 8, length - 8);
    const int receives = theirs[13], sends = theirs[14];
    const uint8_t *received = theirs + 32, *sent = received + 8 * receives, *name = sent + 8 * sends;
    require(name + theirs[15] <= theirs + length, "the hello is too short for its contents");
    require(theirs[15] == name_length && memcmp(name, service->name, name_length) == 0, "another metalanguage");
    require(theirs[12] == service->peer_ops_num, "the peer receives the wrong ops vector");
    require(theirs[5] & 1 || memcmp(theirs + 8, ours + 8, 3) == 0, "the ABIs differ and neither side converts");
    require(receives >= service->sends, "the peer lacks some of our replies");
    for (int i = 0; i < service->sends; i++)
        require(load_le(received + 8 * i, 8) == service->sent[i], "an op that we send has another fingerprint");
    for (int i = 0; i < service->receives && i < sends; i++)
        require(load_le(sent + 8 * i, 8) == service->received[i], "an op that we receive has another fingerprint");
    require(load_le(theirs + 16, 4) >= 4096, "the capacity is too small for our replies");
    peer_idle_limit = (uint32_t)load_le(theirs + 28, 4);
    greeted = 1;
}

/* ---- Frames ---- */

static size_t first_place_after(size_t end) { return (end + 4 + 15) & ~(size_t)15; }

static void expect(size_t fixed_size) {
    require(in.gcb.length >= fixed_size, "the frame is shorter than its op");
    in_end = fixed_size;
}

/* The next object of the incoming frame. A null pointer gives an empty one. */
static const uint8_t *object(udi_offset_t offset, uint32_t *length) {
    *length = 0;
    if (offset == 0) return in.bytes;
    require(offset % 16 == 0 && offset >= in_end + 4 && offset <= in.gcb.length, "an object is misplaced");
    memcpy(length, in.bytes + offset - 4, 4);
    require(*length <= in.gcb.length - offset, "an object runs past the frame");
    in_end = offset + *length;
    return in.bytes + offset;
}

static void begin_reply(uint8_t vec_idx, size_t fixed_size) {
    memset(out.bytes, 0, fixed_size);
    out.gcb.length = (uint32_t)fixed_size;
    out.gcb.vec_idx = vec_idx;
    out.gcb.kind = REPLY;
    out.gcb.version = UDI_FORMAT_VERSION;
    out.gcb.ops_num = service->peer_ops_num;
    out.gcb.initiator_context = in.gcb.initiator_context;
}

static udi_offset_t add_object(const void *data, uint32_t length) {
    const size_t offset = first_place_after(out.gcb.length);
    memset(out.bytes + out.gcb.length, 0, offset - out.gcb.length);
    memcpy(out.bytes + offset - 4, &length, 4);
    memcpy(out.bytes + offset, data, length);
    out.gcb.length = (uint32_t)(offset + length);
    return offset;
}

static void send_reply(void) {
    const uint32_t channel = 0;
    put(&channel, sizeof channel);
    put(out.bytes, out.gcb.length);
}

static void refuse(void) { control(0, REFUSAL, 1, in.gcb.initiator_context, ""); }

/* ---- Management ---- */

static attribute_t attribute(const char *name, uint8_t type, const void *value, size_t length) {
    attribute_t made = {.length = (uint8_t)length, .type = type};
    memcpy(made.name, name, strlen(name));
    memcpy(made.value, value, length);
    return made;
}

static void enumerate(void) {
    const udi_management_enumerate_req_t *request = &in.enumerate_req;
    udi_management_enumerate_ack_t *ack = &out.enumerate_ack;
    uint32_t length;
    expect(sizeof *request);
    object(request->child_data, &length);
    object(request->attr_list, &length);
    require(length / sizeof(attribute_t) >= request->attr_list_len, "fewer attributes than their count");
    object(request->filter_list, &length);

    begin_reply(UDI_MANAGEMENT_ENUMERATE_ACK_VEC_IDX, sizeof *ack);
    ack->child_id = request->child_id;
    ack->parent_id = request->parent_id;
    switch (request->level) {
    case UDI_MANAGEMENT_ENUMERATE_REQ_LEVEL_START:
    case UDI_MANAGEMENT_ENUMERATE_REQ_LEVEL_START_RESCAN: {
        uint8_t size[4], pointer_size[4];
        store_le(size, DISK_SIZE, 4);
        store_le(pointer_size, sizeof(void *), 4);
        const attribute_t list[] = {
            attribute("identifier", TEXT_ATTRIBUTE, "c-ram-disk", sizeof "c-ram-disk"),
            attribute("size", NUMBER_ATTRIBUTE, size, 4),
            attribute("pointer_size", NUMBER_ATTRIBUTE, pointer_size, 4),
        };
        const uint32_t native_id = CHILD_ID; /* untyped, so it arrives in our byte order */
        ack->child_id = CHILD_ID;
        ack->child_data = add_object(&native_id, sizeof native_id);
        ack->attr_list = add_object(list, sizeof list);
        ack->attr_list_len = sizeof list / sizeof *list;
        ack->result = UDI_MANAGEMENT_ENUMERATE_ACK_RESULT_OK;
        ack->ops_idx = 1;
        break;
    }
    case UDI_MANAGEMENT_ENUMERATE_REQ_LEVEL_NEXT: ack->result = UDI_MANAGEMENT_ENUMERATE_ACK_RESULT_DONE; break;
    case UDI_MANAGEMENT_ENUMERATE_REQ_LEVEL_RELEASE: ack->result = UDI_MANAGEMENT_ENUMERATE_ACK_RESULT_RELEASED; break;
    default: ack->result = UDI_MANAGEMENT_ENUMERATE_ACK_RESULT_FAILED;
    }
    send_reply();
}

static void serve_management(void) {
    require(in.gcb.handles == 0, "management ops carry no handles");
    switch (in.gcb.vec_idx) {
    case UDI_MANAGEMENT_USAGE_IND_VEC_IDX:
        expect(sizeof in.usage_ind);
        begin_reply(UDI_MANAGEMENT_USAGE_RES_VEC_IDX, sizeof out.usage_res);
        out.usage_res.meta_idx = in.usage_ind.meta_idx;
        send_reply();
        break;
    case UDI_MANAGEMENT_ENUMERATE_REQ_VEC_IDX: enumerate(); break;
    case UDI_MANAGEMENT_FINAL_CLEANUP_REQ_VEC_IDX:
        begin_reply(UDI_MANAGEMENT_FINAL_CLEANUP_ACK_VEC_IDX, sizeof(udi_management_final_cleanup_ack_t));
        send_reply();
        break;
    default: refuse();
    }
}

/* ---- GIO ---- */

static int bound;

/* Reads a transfer's parameters, if they are those of a standard read or write. */
static int rw_params(rw_params_t *params) {
    uint32_t length, layout_length;
    if (in.xfer_req.tr_params == 0) return 0;
    const uint8_t *data = object(in.xfer_req.tr_params, &length);
    const uint8_t *layout = object(first_place_after(in_end), &layout_length);
    if (layout_length != sizeof RW_LAYOUT || memcmp(layout, RW_LAYOUT, sizeof RW_LAYOUT) != 0) return 0;
    require(length == sizeof *params, "the parameters do not match their layout");
    memcpy(params, data, sizeof *params);
    return 1;
}

static void transfer(void) {
    expect(sizeof in.xfer_req);
    const uint8_t op = in.xfer_req.op;
    const int reads = op == UDI_GIO_XFER_REQ_OP_READ, writes = op == UDI_GIO_XFER_REQ_OP_WRITE;
    require(in.xfer_req.data_buf == in.gcb.handles, "the buffer field and the number of handles differ");
    require(!writes || buffer.length == 0 || buffer.type == FILLED_BUFFER, "a write came without its data");

    rw_params_t params = {0};
    const int has_params = rw_params(&params);
    const uint64_t offset = (uint64_t)params.offset_hi << 32 | params.offset_lo;
    uint32_t status = OK;
    if (!bound) status = INVALID_STATE;
    else if (!reads && !writes) status = NOT_SUPPORTED;
    else if (!has_params) status = NOT_UNDERSTOOD;
    else if (offset > DISK_SIZE || buffer.length > DISK_SIZE - offset) status = DATA_OVERRUN;
    else if (writes) memcpy(disk + offset, contents, buffer.length);

    /* The nak is the ack and a status. Its buffer holds what was transferred: nothing. */
    description_t answer = {.type = status != OK || reads ? FILLED_BUFFER : HOLLOW_BUFFER};
    if (status == OK) {
        begin_reply(UDI_GIO_XFER_ACK_VEC_IDX, sizeof out.xfer_ack);
        answer.length = buffer.length;
    } else {
        begin_reply(UDI_GIO_XFER_NAK_VEC_IDX, sizeof out.xfer_nak);
        out.xfer_nak.status = status;
    }
    out.xfer_ack.op = op;
    if (has_params) {
        out.xfer_ack.tr_params = add_object(&params, sizeof params);
        add_object(RW_LAYOUT, sizeof RW_LAYOUT);
    }
    out.xfer_ack.data_buf = out.gcb.handles = 1;
    send_reply();
    put(&answer, sizeof answer);
    if (status == OK && reads) put(disk + offset, answer.length);
}

static void serve_gio(void) {
    switch (in.gcb.vec_idx) {
    case UDI_GIO_BIND_REQ_VEC_IDX:
        expect(sizeof(udi_gio_bind_req_t));
        begin_reply(UDI_GIO_BIND_ACK_VEC_IDX, sizeof out.bind_ack);
        out.bind_ack.max = MAX_TRANSFER;
        out.bind_ack.typical = 1 << 16;
        out.bind_ack.granularity = 1;
        out.bind_ack.no_reorder = 0xff; /* true, as is anything but 0 */
        out.bind_ack.device_size_lo = DISK_SIZE;
        bound = 1;
        send_reply();
        break;
    case UDI_GIO_UNBIND_REQ_VEC_IDX:
        expect(sizeof(udi_gio_unbind_req_t));
        begin_reply(UDI_GIO_UNBIND_ACK_VEC_IDX, sizeof(udi_gio_unbind_ack_t));
        bound = 0;
        send_reply();
        break;
    case UDI_GIO_XFER_REQ_VEC_IDX: transfer(); break;
    default: refuse();
    }
}

/* ---- The link ---- */

/* Reads a record into `in`, `buffer` and `contents`, and returns its channel. */
static uint32_t read_record(void) {
    uint32_t channel;
    get(&channel, sizeof channel);
    get(in.bytes, sizeof in.gcb);
    require(in.gcb.version == UDI_FORMAT_VERSION, "a frame of another format version");
    require(in.gcb.length >= sizeof in.gcb && in.gcb.length <= CAPACITY, "a frame of an impossible length");
    require(in.gcb.handles <= 1, "more handles than any of our ops has");
    get(in.bytes + sizeof in.gcb, in.gcb.length - sizeof in.gcb);
    buffer = (description_t){0};
    if (in.gcb.handles) {
        get(&buffer, sizeof buffer);
        require(buffer.type == HOLLOW_BUFFER || buffer.type == FILLED_BUFFER, "a handle that is not a buffer");
        require(buffer.length <= MAX_TRANSFER, "a buffer beyond our limit");
        if (buffer.type == FILLED_BUFFER) get(contents, buffer.length);
    }
    return channel;
}

static _Noreturn void serve_link(void) {
    last_heard = now();
    greet();
    control(0, CREDIT, 0, WINDOW, "");
    for (;;) {
        const uint32_t channel = read_record();
        require(channel == 0 || channel == LINK_CHANNEL, "a record for an unknown channel");
        if (in.gcb.kind == CLOSE) {
            if (channel == 0) control(0, CLOSE, 0, 0, "");
            hang_up(0);
        }
        if (in.gcb.kind == PING || in.gcb.kind == CREDIT) continue; /* we only reply, which takes no credit */
        require(channel == 0 && (in.gcb.kind == REQUEST || in.gcb.kind == ABORT), "a frame of an unexpected kind");
        if (in.gcb.kind == REQUEST) { /* an abort is always too late */
            require(in.gcb.ops_num == service->ops_num, "an op of the wrong vector");
            service->serve();
        }
        control(0, CREDIT, 0, 4 + in.gcb.length + 16u * in.gcb.handles + buffer.length, "");
    }
}

static const service_t SERVICES[] = {
    {UDI_MANAGEMENT_NAME, UDI_MANAGEMENT_DRIVER_OPS_NUM, UDI_MANAGEMENT_AGENT_OPS_NUM, UDI_MANAGEMENT_DRIVER_OP_COUNT,
     UDI_MANAGEMENT_AGENT_OP_COUNT, UDI_MANAGEMENT_DRIVER_FINGERPRINTS, UDI_MANAGEMENT_AGENT_FINGERPRINTS,
     serve_management},
    {UDI_GIO_NAME, UDI_GIO_PROVIDER_OPS_NUM, UDI_GIO_CLIENT_OPS_NUM, UDI_GIO_PROVIDER_OP_COUNT,
     UDI_GIO_CLIENT_OP_COUNT, UDI_GIO_PROVIDER_FINGERPRINTS, UDI_GIO_CLIENT_FINGERPRINTS, serve_gio},
};

static int listen_on_loopback(const char *name) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t length = sizeof address;
    const int listener = socket(AF_INET, SOCK_STREAM, 0);
    if (listener < 0 || bind(listener, (struct sockaddr *)&address, length) < 0 || listen(listener, 8) < 0 ||
        getsockname(listener, (struct sockaddr *)&address, &length) < 0)
        die("provider: listen");
    printf("%s %u\n", name, (unsigned)ntohs(address.sin_port));
    fflush(stdout);
    return listener;
}

int main(int argc, char **argv) {
    char *rest = "";
    const unsigned long limit = argc > 1 ? strtoul(argv[1], &rest, 10) : 0;
    if (argc > 2 || *rest || limit > INT32_MAX) {
        fprintf(stderr, "usage: provider [IDLE_MS]\n");
        return 2;
    }
    idle_limit = (uint32_t)limit;
    signal(SIGPIPE, SIG_IGN);
    signal(SIGCHLD, SIG_IGN);
    disk = mmap(NULL, DISK_SIZE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (disk == MAP_FAILED) die("provider: mmap");

    struct pollfd watched[3] = {[2] = {.fd = STDIN_FILENO, .events = POLLIN}};
    for (int i = 0; i < 2; i++) watched[i] = (struct pollfd){listen_on_loopback(SERVICES[i].name), POLLIN, 0};
    for (;;) {
        char ignored;
        if (poll(watched, 3, -1) < 0) continue;
        if (watched[2].revents && read(STDIN_FILENO, &ignored, 1) <= 0) return 0;
        for (int i = 0; i < 2; i++) {
            if (!watched[i].revents || (stream = accept(watched[i].fd, NULL, NULL)) < 0) continue;
            const pid_t child = fork();
            if (child < 0) perror("provider: fork");
            if (child == 0) {
                close(watched[0].fd);
                close(watched[1].fd);
                setsockopt(stream, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
                service = &SERVICES[i];
                serve_link();
            }
            close(stream);
        }
    }
}
