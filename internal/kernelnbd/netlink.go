package kernelnbd

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
)

// The numbers are those of <linux/nbd-netlink.h>.
const family = "nbd"

type command uint8

const (
	commandConnect     command = 1
	commandDisconnect  command = 2
	commandReconfigure command = 3
)

const (
	attributeIndex           = 1
	attributeSize            = 2
	attributeBlockSize       = 3
	attributeTimeout         = 4
	attributeServerFlags     = 5
	attributeSockets         = 7
	attributeDeadConnTimeout = 8
	attributeBackend         = 10

	socketItem = 1
	socketFD   = 1
)

// Loaded reports whether the kernel has the driver.
func Loaded() bool {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return false
	}
	defer conn.Close()
	_, err = conn.GetFamily(family)
	return err == nil
}

// call sends one command. It returns the attributes of the first response, which
// for all but connect is a bare acknowledgement.
func call(c command, attributes *netlink.AttributeEncoder) ([]byte, error) {
	data, err := attributes.Encode()
	if err != nil {
		return nil, err
	}
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	driver, err := conn.GetFamily(family)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errors.New("the nbd module is not loaded")
	} else if err != nil {
		return nil, err
	}
	message := genetlink.Message{Header: genetlink.Header{Command: uint8(c), Version: driver.Version}, Data: data}
	responses, err := conn.Execute(message, driver.ID, netlink.Request|netlink.Acknowledge)
	if err != nil || len(responses) == 0 {
		return nil, err
	}
	return responses[0].Data, nil
}

func encodeSockets(attributes *netlink.AttributeEncoder, sockets []*Socket) {
	attributes.Nested(attributeSockets, func(list *netlink.AttributeEncoder) error {
		for _, socket := range sockets {
			list.Nested(socketItem, func(item *netlink.AttributeEncoder) error {
				item.Uint32(socketFD, uint32(socket.kernelEnd))
				return nil
			})
		}
		return nil
	})
}

func seconds(d time.Duration) uint64 { return uint64(d / time.Second) }

func decodeIndex(response []byte) (uint32, error) {
	attributes, err := netlink.NewAttributeDecoder(response)
	if err != nil {
		return 0, err
	}
	for attributes.Next() {
		if attributes.Type() == attributeIndex {
			return attributes.Uint32(), attributes.Err()
		}
	}
	return 0, fmt.Errorf("the kernel's response %x names no device", response)
}
