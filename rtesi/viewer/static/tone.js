const LOWEST_HZ = 220, VOLUME = 0.08, LIFETIME = 0.6;

// A soft tone that rises by an octave. It dies away by itself unless it is kept up.
export class Tone {
  context = new AudioContext();
  oscillator = new OscillatorNode(this.context, {frequency: LOWEST_HZ});
  volume = new GainNode(this.context, {gain: 0});

  constructor() {
    this.oscillator.connect(this.volume).connect(this.context.destination);
    this.oscillator.start();
  }

  play(level) {
    const now = this.context.currentTime, {gain} = this.volume;
    this.context.resume();
    this.oscillator.frequency.setTargetAtTime(LOWEST_HZ * 2 ** level, now, 0.04);
    gain.cancelScheduledValues(now);
    gain.setTargetAtTime(VOLUME, now, 0.05);
    gain.setTargetAtTime(0, now + LIFETIME / 2, LIFETIME / 8);
  }
}
