package server

import (
	"errors"

	"github.com/dustin/go-humanize"
)

// A size is a flag for a number of bytes, such as 512MiB.
type size int64

func (s *size) Type() string   { return "size" }
func (s *size) String() string { return humanize.IBytes(uint64(*s)) }

func (s *size) Set(text string) error {
	n, err := humanize.ParseBytes(text)
	if err != nil || n > 1<<50 {
		return errors.New("want a size such as 512MiB")
	}
	*s = size(n)
	return nil
}
