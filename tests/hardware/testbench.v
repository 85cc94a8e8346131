// Plays stimulus.hex into the core, with random stalls on both sides, and prints every output word.
module testbench;
  parameter PIXELS = 1, STALLS = 0;  // in 256ths of the clocks
  parameter PATIENCE = 200;  // clocks to wait after the last pixel
  reg [14:0] stimulus[0:PIXELS-1];  // frame number, end of frame, end of line, start of frame, pixel
  reg clk = 0, rst = 1, offering = 0, out_ready = 0;
  integer at = 0, clocks = 0, idle = 0, seed = 1;
  wire in_ready, out_valid, out_last, out_carry, error;
  wire [15:0] out_data;
  wire [3:0] out_subimage;
  wire [1:0] out_bytes;
  wire in_valid = offering && at < PIXELS;
  wire [10:0] word = in_valid ? stimulus[at] : clocks * 731;  // junk while not valid
  wire [3:0] frame = at < PIXELS ? stimulus[at][14:11] : 0;

  msdec_encoder core (
      .clk(clk), .rst(rst), .error(error),
      .in_valid(in_valid), .in_ready(in_ready), .in_pixel(word[7:0]), .in_sof(word[8]), .in_eol(word[9]), .in_eof(word[10]),
      .out_valid(out_valid), .out_ready(out_ready), .out_data(out_data), .out_bytes(out_bytes),
`ifdef MICRO
      .in_frame(frame), .out_carry(out_carry),
`endif
      .out_subimage(out_subimage), .out_last(out_last)
  );

  initial $readmemh("stimulus.hex", stimulus);
  always #1 clk = !clk;
  always @(posedge clk) begin
    rst <= 0;
    offering <= (in_valid && !in_ready) || ($random(seed) & 255) >= STALLS;
    out_ready <= ($random(seed) & 255) >= STALLS;
    if (in_valid && in_ready) at <= at + 1;
    if (at < PIXELS) clocks <= clocks + 1;
    else idle <= idle + 1;
    if (out_valid && out_ready) $display("word %0d %0d %0d %0d", out_subimage, {out_carry === 1, out_data}, out_bytes, out_last);
    if (idle == PATIENCE || clocks > 100 * PIXELS + 10000) begin
      $display("end %0d %0d", clocks, error);
      $finish;
    end
  end
endmodule
