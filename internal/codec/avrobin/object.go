package avrobin

import (
	"encoding/binary"
	"strings"
)

// Avro's single-object encoding is this marker, the schema's fingerprint in eight bytes, little-endian, and the record.
const objectMarker = "\xC3\x01"

// AppendHeader appends what precedes a record in Avro's single-object encoding.
func AppendHeader(dst []byte, fingerprint uint64) []byte {
	return binary.LittleEndian.AppendUint64(append(dst, objectMarker...), fingerprint)
}

// HeaderSize is the number of bytes that [AppendHeader] appends.
const HeaderSize = len(objectMarker) + 8

// CutHeader splits a single-object encoding into its schema's fingerprint and its record.
func CutHeader(object string) (fingerprint uint64, body string, err error) {
	if len(object) < HeaderSize || !strings.HasPrefix(object, objectMarker) {
		return 0, "", ErrMalformed
	}
	fingerprint = binary.LittleEndian.Uint64([]byte(object[len(objectMarker):HeaderSize]))
	return fingerprint, object[HeaderSize:], nil
}
