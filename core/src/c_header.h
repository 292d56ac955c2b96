#ifndef UDI_COMMON_DECLARED
#define UDI_COMMON_DECLARED
#include <stddef.h>
#include <stdint.h>

#define UDI_FORMAT_VERSION 1

typedef uintptr_t udi_offset_t; /* of an object, from the start of the frame; 0 is null */
typedef uintptr_t udi_handle_t; /* 1 for the first handle beside the frame; 0 is null */
typedef uintptr_t udi_token_t;  /* an opaque 32-bit value */
typedef struct { _Alignas(16) uint8_t bytes[16]; } udi_int128_t;
typedef struct { uint8_t before; uint64_t value; } udi_align64_t;

/* The generic control block in transit. */
typedef struct {
    uint32_t length;
    uint8_t vec_idx;
    uint8_t kind;
    uint8_t handles;
    uint8_t mark;
    uint8_t version;
    uint8_t ops_num;
    uint8_t zero[3 * sizeof(void *) - 10];
    uintptr_t initiator_context;
    uintptr_t origin;
} udi_frame_header_t;

#define UDI_ALIGN64 offsetof(udi_align64_t, value)
/* Picks by ABI: 64-bit; 32-bit with uint64_t aligned to 4; 32-bit with it aligned to 8. */
#define UDI_BY_ABI(wide, packed, narrow) (sizeof(void *) == 8 ? (wide) : UDI_ALIGN64 == 4 ? (packed) : (narrow))
#define UDI_ASSERT(condition) _Static_assert(condition, #condition)
UDI_ASSERT(offsetof(udi_frame_header_t, initiator_context) == 3 * sizeof(void *));
UDI_ASSERT(sizeof(udi_frame_header_t) == 5 * sizeof(void *));
#endif
