package importer

import (
	"errors"
	"io"

	"github.com/tideline-feed/tideline/internal/codec/avro"
)

func (f *file) containerRows(in io.Reader) (rows, error) {
	f.traits = append(f.traits, "an Avro container")
	f.unit = "record"
	container, err := avro.OpenContainer(in)
	return func(yield func(row, error) bool) {
		defer container.Close()
		for number := 1; ; number++ {
			r := row{line: number}
			record, err := container.Next()
			if errors.Is(err, io.EOF) {
				return
			} else if err != nil {
				yield(r, err)
				return
			}
			record, r.fault = container.JSON(record)
			if r.fault == nil {
				r = f.objectRow(number, record, len(record))
			}
			if !yield(r, nil) {
				return
			}
		}
	}, err
}
