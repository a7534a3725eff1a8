package kernelnbd

import (
	"testing"

	"golang.org/x/sys/unix"
)

// What needs the driver is tested in a guest, through package attach.

func TestASocketIsHungUpOnceItsOtherEndIsLeftOrShutDown(t *testing.T) {
	var taken int
	sockets, err := offer(2, func(sockets []*Socket) (err error) {
		taken, err = unix.Dup(sockets[0].kernelEnd)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	defer closeAll(sockets)
	defer unix.Close(taken)
	if _, err := unix.Write(taken, []byte("a request")); err != nil {
		t.Fatal(err)
	}
	if sockets[0].HungUp() || !sockets[1].HungUp() {
		t.Fatal("only the socket that was not taken should be hung up")
	}
	if err := unix.Shutdown(taken, unix.SHUT_RDWR); err != nil {
		t.Fatal(err)
	}
	if !sockets[0].HungUp() {
		t.Fatal("an unread request hid the shutdown")
	}
}
