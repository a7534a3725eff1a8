//go:build !purego

#include "go_asm.h"
#include "textflag.h"

#define BROADCAST(value, x, y) \
	MOVL         value, AX \
	VMOVD        AX, x      \
	VPBROADCASTD x, y

// TEST8 hashes the eight bytes from each of phase, phase+4 ... phase+28 on. It
// sets a 32-bit lane of out to all ones if that byte is marked.
#define TEST8(phase, out) \
	VPMULLD  phase(SI), Y13, out    \
	VPMULLD  (phase+4)(SI), Y14, Y4 \
	VPADDD   Y4, out, out           \
	VPCMPGTD Y15, out, out

// func markAVX2(marks *uint64, words int, data *byte, above int32)
TEXT ·markAVX2(SB), NOSPLIT, $0-28
	MOVQ marks+0(FP), DI
	MOVQ data+16(FP), SI
	MOVQ words+8(FP), CX
	SHLQ $1, CX // a round fills half a word
	BROADCAST($const_markFirst, X13, Y13)
	BROADCAST($const_markSecond, X14, Y14)
	BROADCAST(above+24(FP), X15, Y15)
	BROADCAST($0xff00ff00, X12, Y12)

next:
	TEST8(0, Y0)
	TEST8(1, Y1)
	TEST8(2, Y2)
	TEST8(3, Y3)

	// Take byte n of each lane from phase n, which puts the 32 results in order.
	VPBLENDVB Y12, Y1, Y0, Y0
	VPBLENDVB Y12, Y3, Y2, Y2
	VPBLENDW  $0xaa, Y2, Y0, Y0
	VPMOVMSKB Y0, AX
	MOVL      AX, (DI)

	ADDQ $32, SI
	ADDQ $4, DI
	DECQ CX
	JNZ  next
	VZEROUPPER
	RET
