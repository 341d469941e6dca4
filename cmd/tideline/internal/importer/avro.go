package importer

import (
	"errors"
	"io"

	"github.com/tideline-feed/tideline/internal/codec/avro"
)

// openAvro reads an Avro container. Each record is turned into JSON, and is then a row like any other object.
func (f *file) openAvro(in io.Reader) (rowSeq, error) {
	f.report.note("an Avro container")
	f.placeUnit = "record"
	container, err := avro.OpenContainer(in)
	if err != nil {
		return nil, err
	}
	return func(yield func(row, error) bool) {
		defer container.Close()
		for number := 1; ; number++ {
			encoded, err := container.Next()
			if errors.Is(err, io.EOF) {
				return
			}
			if err != nil {
				yield(row{line: number}, err)
				return
			}
			if !yield(f.avroRow(number, container, encoded), nil) {
				return
			}
		}
	}, nil
}

func (f *file) avroRow(number int, container *avro.Container, encoded []byte) row {
	object, err := container.JSON(encoded)
	if err != nil {
		return row{line: number, refusal: err}
	}
	return f.objectRow(number, object, len(object))
}
